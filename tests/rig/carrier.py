"""A mobile link to a broker with TLS, and the carrier's meter on it."""

import contextlib
import socket
import struct
import subprocess
import threading

from .broker import Mosquitto
from .process import Rig, free_port

HEADERS, SEGMENT = 52, 1400


class Carrier:
    """It counts bytes both ways, and 52 more for each packet that the kernel saw, bare acknowledgements included."""

    def __init__(self, rig: Rig, settings: str = "allow_anonymous true") -> None:
        self.ca = rig.folder / "ca.crt"
        new = "openssl req -x509 -newkey rsa:2048 -nodes -days 2"
        signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        for name, more in [("ca", ""), ("broker", signed)]:
            command = f"{new} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"
            subprocess.run(command.split(), check=True, capture_output=True, cwd=rig.folder)
        self.far = free_port()
        files = f"cafile {self.ca}\ncertfile {rig.folder}/broker.crt\nkeyfile {rig.folder}/broker.key"
        self.broker = Mosquitto(rig, f"{settings}\nlistener {self.far} 127.0.0.1\n{files}")
        self.listener = rig.enter_context(socket.socket())
        self.listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, SEGMENT)
        self.listener.bind(("127.0.0.1", 0))
        self.listener.listen()
        self.port = self.listener.getsockname()[1]
        self.url = f"mqtts://127.0.0.1:{self.port}"
        self.connections: list[socket.socket] = []
        self.passed: list[int] = []
        threading.Thread(target=self.serve, daemon=True).start()

    @property
    def bytes(self) -> int:
        # `tcpi_segs_out` and `tcpi_segs_in` of Linux's `struct tcp_info`.
        infos = (near.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144) for near in self.connections)
        return sum(self.passed) + HEADERS * sum(sum(struct.unpack_from("II", info, 136)) for info in infos)

    def cut(self) -> None:
        for near in self.connections:
            with contextlib.suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)

    def serve(self) -> None:
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                self.connections.append(near)
                far = socket.socket()
                far.connect_ex(("127.0.0.1", self.far))
                threading.Thread(target=self.pipe, args=(near, far), daemon=True).start()
                threading.Thread(target=self.pipe, args=(far, near), daemon=True).start()

    def pipe(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self.passed.append(len(data))
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
