"""A building's subnet: two network namespaces on one cable, with no route to anywhere else. It needs root."""

import asyncio
import ctypes
import os
import subprocess
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .gateway import BINARY
from .process import Rig

CLONE_NEWNET = 0x40000000


def ip(words: str) -> None:
    done = subprocess.run(["ip", *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, f"ip {words}: {done.stderr}"


class Subnet:
    """The plant room has 192.0.2.1 and 192.0.2.2, and the office 192.0.2.10."""

    def __init__(self, rig: Rig) -> None:
        self.plant, self.office = (f"{rig.folder.name}-{side}" for side in ("plant", "office"))
        for name in (self.plant, self.office):
            ip(f"netns add {name}")
            rig.callback(ip, f"netns delete {name}")
        ip(f"-n {self.plant} link add name eth0 type veth peer name eth0 netns {self.office}")
        for name, host in [(self.plant, 1), (self.plant, 2), (self.office, 10)]:
            self.plug_in(name, host)
            ip(f"-n {name} link set dev lo up")
            ip(f"-n {name} link set dev eth0 up")
        self.gateway_command = ["ip", "netns", "exec", self.plant, *BINARY]

    def plug_in(self, namespace: str, host: int) -> None:
        ip(f"-n {namespace} address add 192.0.2.{host}/24 dev eth0")

    def in_the_office(self, story: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """A namespace is entered by one thread, so the story has a thread of its own."""

        def play() -> None:
            with Path("/run/netns", self.office).open() as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            asyncio.run(asyncio.wait_for(story(), 240))

        with ThreadPoolExecutor(1) as thread:
            thread.submit(play).result()
