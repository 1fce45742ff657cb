"""The manual holds together: every link leads somewhere, and the contents list every page."""

import re

from rig import REPO

CONTENTS = REPO / "docs/README.md"
PAGES = [REPO / "README.md", REPO / "tests/manuals/README.md", *sorted((REPO / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link, as its file and its anchor."""
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def broken(page):
    return [
        f"{page}: {target}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def test_every_relative_link_and_anchor_resolves():
    assert [link for page in PAGES for link in broken(page)] == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`?\n\n```sh\n# comment\n```\n[a](#a-title) [b](#comment) [c](gone.md) [d](page.md)")
    assert broken(page) == [f"{page}: {page}#comment", f"{page}: {tmp_path / 'gone.md'}#"]


def test_the_contents_list_every_page():
    listed = {target for target, _ in links(CONTENTS)}
    manual = [page for page in PAGES if page.is_relative_to(CONTENTS.parent) and page != CONTENTS]
    assert [page for page in manual if page not in listed and page.parent not in listed] == []
