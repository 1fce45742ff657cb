"""Each channel, through `notify-test`: mail at a real server, and the hosted services beside Apprise at a mock."""

import json
import re
import sys

import apprise
import pytest
import requests

from rig import REPO, run
from rig.inboxes import MailServer, WebServer

SITE = 'Süd "泵房" <1> & {{text}}'
TITLE = f"{SITE}: test message"
TEXT = "This is only a test. Messages from the gateway will reach you this way."
KEY, USER = "hush" + "k" * 26, "hush" + "u" * 26


def notify_test(rig, keys, *arguments, env=None):
    config = rig.path("config.toml")
    head = f"[site]\nname = '{SITE}'\n[mqtt]\nurl = 'mqtt://127.0.0.1:1'\n[buses.b]\nport = '/dev/null'\n"
    config.write_text(f"{head}[devices.g]\nbus = 'b'\nprofile = 'smartgen-hmc4300'\naddress = 1\n[notify.x]\n{keys}")
    done = run("notify-test", "--log", "trace", "-c", config, *arguments, env=env)
    said = done.stdout + done.stderr
    assert "hush" not in said
    assert done.returncode == (0 if ": sent: " in said and "NOT sent" not in said else 1), said
    return said


def mail_keys(server, scheme="smtp", to=("duty@example.com",)):
    url = f"{scheme}://127.0.0.1:{server.port}"
    return f"type = 'smtp'\nurl = '{url}'\nfrom = '泵房 <pumps@example.com>'\nto = {list(to)}\n"


def login(password=MailServer.PASSWORD):
    return f"username = '{MailServer.USER}'\npassword = '{password}'\n"


@pytest.mark.parametrize("security, scheme", [("starttls", "smtp"), ("smtps", "smtps")])
def test_a_mail_server_with_tls_and_a_login_gets_the_mail(rig, security, scheme):
    server = MailServer(rig, security)
    said = notify_test(rig, mail_keys(server, scheme) + login() + f"ca_file = '{server.ca}'", "x", "--urgent")
    assert "x (smtp): sent: 250 Queued as 42" in said
    [mail] = server.mails
    assert (mail["Subject"], mail.get_content().strip(), mail["Importance"]) == (TITLE, TEXT, "high")
    assert mail["From"] == "泵房 <pumps@example.com>" and mail["Date"] and mail["Message-ID"]
    assert (server.logins, server.recipients) == ([MailServer.USER], ["duty@example.com"])


def test_a_wrong_password_shows_the_servers_reply_and_the_remedy(rig):
    server = MailServer(rig)
    said = notify_test(rig, mail_keys(server) + login("hush-wrong") + f"ca_file = '{server.ca}'")
    assert "535 5.7.8 *** is wrong" in said and "app password" in said


@pytest.mark.parametrize("security, why", [("starttls", "as ca_file"), ("none", "offers no STARTTLS")])
def test_no_password_goes_to_a_server_that_has_not_proved_itself(rig, security, why):
    server = MailServer(rig, security)
    assert why in notify_test(rig, mail_keys(server) + login(), env={"SSL_CERT_FILE": str(MailServer(rig).ca)})
    assert not server.logins and not server.mails


def test_a_relay_takes_mail_for_the_recipients_that_it_knows(rig):
    server = MailServer(rig, "none")
    said = notify_test(rig, mail_keys(server, to=["gone@example.com", "duty@example.com"]) + "tls = false")
    assert ": sent: " in said and "gone@example.com: 550 5.1.1 No such user" in said
    said = notify_test(rig, mail_keys(server, to=["gone@example.com", "full@example.com"]) + "tls = false")
    assert "NOT sent" in said and "put off the recipient full@example.com: 452" in said
    assert server.recipients == ["duty@example.com"] and server.mails[0]["Importance"] is None


@pytest.fixture
def web(rig, monkeypatch):
    """Whatever Apprise sends in a test comes here, whichever host it names."""
    server, send = WebServer(rig), requests.adapters.HTTPAdapter.send

    def to_the_mock(adapter, request, **_):
        request.url = server.url + request.path_url
        return send(adapter, request, timeout=30)

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", to_the_mock)
    return server


def both(rig, web, keys, theirs, *arguments):
    """Our request and Apprise's for one message, which agree in their path and their type."""
    assert ": sent: 200 OK" in notify_test(rig, keys, *arguments)
    assert apprise.Apprise(theirs).notify(title=TITLE, body=TEXT)
    ours, theirs = web.posts
    assert (ours.path, ours.headers.get_content_type()) == (theirs.path, theirs.headers.get_content_type())
    return ours, theirs


def test_ntfy_agrees_with_apprise(rig, web):
    keys = f"type = 'ntfy'\nurl = '{web.url}/hush-topic'\ntoken = 'tk_{KEY}'"
    theirs = f"ntfy://127.0.0.1/hush-topic?mode=private&token=tk_{KEY}&priority=max&image=no"
    ours, theirs = both(rig, web, keys, theirs, "--urgent")
    assert ours.headers["Authorization"] == theirs.headers["Authorization"]
    # Apprise names the priority in a header. In JSON it is a number, and `max` is 5.
    assert theirs.headers["X-Priority"] == "max" and ours.data == {**theirs.data, "priority": 5}


def test_telegram_agrees_with_apprise(rig, web):
    keys = f"type = 'telegram'\nurl = '{web.url}'\ntoken = '123456789:{KEY}'\nchat_id = -1001234567890"
    ours, theirs = both(rig, web, keys, f"tgram://123456789:{KEY}/-1001234567890")
    assert ours.data["chat_id"] == theirs.data["chat_id"]
    # Apprise marks its text up; ours is plain, so that nothing in it needs escaping.
    assert TEXT in theirs.data["text"] and ours.data["text"] == f"{TITLE}\n{TEXT}" and "parse_mode" not in ours.data


@pytest.mark.parametrize("arguments, priority", [((), "normal"), (("--urgent",), "high")])
def test_pushover_agrees_with_apprise(rig, web, arguments, priority):
    (rig.folder / "notify_x_token").write_text(KEY + "\n")
    (rig.folder / "user").write_text(USER + "\r\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CREDENTIALS_DIRECTORY", str(rig.folder))
        keys = f"type = 'pushover'\nurl = '{web.url}'\nuser_file = 'user'"
        ours, theirs = both(rig, web, keys, f"pover://{USER}@{KEY}?priority={priority}", *arguments)
    assert int(ours.data.pop("timestamp")) > 1_735_689_600
    assert ours.data == {key: theirs.data[key] for key in ["token", "user", "title", "message", "priority"]}


@pytest.mark.parametrize(
    "name, theirs, place",
    [
        ("slack", "slack://T000/B000/hushkey", ["text"]),
        ("discord", "discord://1234/hushkey", ["content"]),
        ("gotify", "gotify://127.0.0.1/hushkey", ["message"]),
        ("wecom", "wecombot://hushkey", ["text", "content"]),
        ("dingtalk", "dingtalk://hushkey", ["text", "content"]),
    ],
)
def test_the_manuals_webhooks_agree_with_apprise(rig, web, name, theirs, place):
    manual = (REPO / "docs/guides/notifications.md").read_text()
    keys = re.search(rf"\[notify\.{name}\]\n(.*?)\n(\n|```)", manual, re.S)[1]
    keys = re.sub(r"https://[^/]+", web.url, keys).replace("KEY", "hushkey").replace("/ID/", "/1234/")
    ours, theirs = both(rig, web, keys, theirs)
    assert ours.headers["X-Gotify-Key"] == theirs.headers["X-Gotify-Key"]
    assert ours.data.get("msgtype") == theirs.data.get("msgtype")
    # For Slack, Apprise puts the same field in an attachment.
    our_text, their_text = ours.data, theirs.data["attachments"][0] if name == "slack" else theirs.data
    for key in place:
        our_text, their_text = our_text[key], their_text[key]
    assert their_text.endswith(TEXT) and our_text == (TEXT if name == "gotify" else f"{TITLE}\n{TEXT}")


def test_a_webhook_over_tls_is_sent_only_to_a_server_that_is_trusted(rig):
    server, stranger = WebServer(rig, tls=True), WebServer(rig, tls=True)
    (rig.folder / "headers").write_text("Authorization: Bearer hush\n")
    keys = f"type = 'webhook'\nurl = '{server.url}/hush'\nheaders_file = 'headers'\n"
    assert "as ca_file" in notify_test(rig, keys, env={"SSL_CERT_FILE": str(stranger.ca)})
    assert not server.posts
    assert ": sent: " in notify_test(rig, keys, env={"SSL_CERT_FILE": str(server.ca)})
    assert ": sent: " in notify_test(rig, keys + f"ca_file = '{server.ca}'")
    post = server.posts[1]
    assert post.headers["Authorization"] == "Bearer hush" and post.data.pop("ts")
    assert post.data == {"site": SITE, "title": TITLE, "text": TEXT, "urgent": False, "events": []}


def test_a_command_gets_json_and_its_arguments_but_no_shell_and_no_secret(rig):
    script = "import json, os, sys; got = [json.load(sys.stdin), sys.argv[2:], dict(os.environ)]\n"
    script += "with open(sys.argv[1], 'w') as file: json.dump(got, file)"
    command = [sys.executable, "-c", script, str(rig.folder / "got"), "$HOME; *"]
    env = {"GENSET2MQTT_MQTT__USERNAME": "me", "GENSET2MQTT_MQTT__PASSWORD": "hush"}
    assert ": sent: " in notify_test(rig, f"type = 'command'\ncommand = {json.dumps(command)}", env=env)
    notice, arguments, environment = json.loads((rig.folder / "got").read_text())
    assert (notice["title"], arguments) == (TITLE, ["$HOME; *"])
    assert "PATH" in environment and "hush" not in environment.values()


def test_a_channel_that_fails_is_named_and_the_others_are_still_tried(rig):
    keys = "type = 'command'\ncommand = ['/bin/sh', '-c', 'echo no signal >&2; exit 3']\n"
    keys += "[notify.y]\ntype = 'command'\ncommand = ['/bin/true']"
    said = notify_test(rig, keys)
    assert "3, no signal" in said and "y (command): sent" in said and "error: no message went by x" in said
    assert "there is no channel `z`" in notify_test(rig, keys, "z")
