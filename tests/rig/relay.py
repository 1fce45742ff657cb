"""A link to a broker that can be slow, stall, or lose a packet. It knows where MQTT packets end, and no more."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator

from .process import Rig


def packets(source: socket.socket) -> Iterator[bytes]:
    stream = source.makefile("rb")
    while head := stream.read(2):
        while head[-1] & 0x80:
            head += stream.read(1) or b"\0"
        yield head + stream.read(sum((byte & 0x7F) << 7 * at for at, byte in enumerate(head[1:])))


class Relay:
    """`passes` sees each packet on its way to the broker, and may hold it up or drop it. `hang_ups` connections are
    closed unread."""

    def __init__(
        self, rig: Rig, port: int, passes: Callable[[bytes], bool] = lambda _: True, hang_ups: int = 0
    ) -> None:
        self.listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"mqtt://127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.passes, self.hang_ups = port, passes, hang_ups
        self.open: list[socket.socket] = []
        threading.Thread(target=self.serve, daemon=True).start()

    @staticmethod
    def at(bits_a_second: int) -> Callable[[bytes], bool]:
        def passes(packet: bytes) -> bool:
            time.sleep(len(packet) * 8 / bits_a_second)
            return True

        return passes

    def cut(self) -> None:
        """An outage, until `hang_ups` is set to 0."""
        self.hang_ups = 10**6
        for near in self.open:
            with contextlib.suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)

    def serve(self) -> None:
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                self.hang_ups -= 1
                if self.hang_ups >= 0:
                    near.close()
                    continue
                self.open.append(near)
                far = socket.socket()
                if far.connect_ex(("127.0.0.1", self.port)):
                    near.close()
                    far.close()
                    continue
                threading.Thread(target=self.pipe, args=(near, far, self.passes), daemon=True).start()
                threading.Thread(target=self.pipe, args=(far, near, lambda _: True), daemon=True).start()

    @staticmethod
    def pipe(source: socket.socket, sink: socket.socket, passes: Callable[[bytes], bool]) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            for packet in filter(passes, packets(source)):
                sink.sendall(packet)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
