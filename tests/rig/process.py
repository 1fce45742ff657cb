"""Starts processes, and ends the ones that it started."""

import contextlib
import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

REPO = Path(__file__).resolve().parents[2]
T = TypeVar("T")


def free_port() -> int:
    """From below the range that the kernel hands out, so that nobody is given it before it is used."""
    while True:
        port = random.SystemRandom().randrange(10000, 32000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def until(find: Callable[[], T | None], what: str = "it", seconds: float = 30) -> T:
    deadline = time.monotonic() + seconds
    while not (found := find()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return found


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Rig(contextlib.ExitStack):
    """A scratch folder, and everything that was started in it."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="genset2mqtt-test-")))
        self.folder.chmod(0o755)
        self.count = 0

    def path(self, name: str) -> Path:
        self.count += 1
        return self.folder / f"{self.count}-{name}"

    def start(self, command: Sequence[object], log: Path | None = None, **options: Any) -> subprocess.Popen[str]:
        output = self.enter_context((log or self.path("output.log")).open("a"))
        options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **options}
        process = self.enter_context(subprocess.Popen([str(word) for word in command], text=True, **options))
        self.callback(process.kill)
        return process
