"""A large journal, as format 1 was released."""

import json
import sqlite3
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from .process import REPO

WEEK = 7 * 86_400_000
Row = tuple[int, int, str, str, str]


def stamp(ms: int) -> str:
    return datetime.fromtimestamp(ms / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def events(count: int, weeks: int) -> Iterator[Row]:
    began = int(time.time() * 1000) - weeks * WEEK
    for n in range(count):
        ts = began + n * weeks * WEEK // count
        event: dict[str, object] = {"id": n + 1, "ts": stamp(ts), "device": "g"}
        if n % (count // weeks) == 0 and n // (count // weeks) < weeks:
            event |= {"type": "run_ended", "started": stamp(ts - 1_860_000), "ended": stamp(ts), "duration": 1860}
            event |= {"outcome": "stopped", "mode": "auto", "min_cranking_voltage": 19.8, "peak_power": 90}
        else:
            event |= {"type": "alarm_cleared", "since": stamp(ts - 1000)} if n % 2 else {"type": "alarm_raised"}
            event |= {"alarm": f"input_{n // 2 % 4}_warning", "label": "Input warning", "severity": "warning"}
        yield n + 1, ts, "g", str(event["type"]), json.dumps(event, separators=(",", ":"))


def write_format_1(folder: Path, count: int, weeks: int) -> None:
    """`count` delivered events of the device `g`: a run each week, among four alarms that chatter."""
    folder.mkdir()
    db = sqlite3.connect(folder / "journal.db")
    db.executescript((REPO / "tests/fixtures/journal-1.sql").read_text())
    db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", events(count, weeks))
    db.commit()
    db.execute("PRAGMA journal_mode = WAL")
    db.close()
