"""Clients that ask a gateway's own servers as fast as they can, with malformed packets among the good ones."""

import contextlib
import random
import socket
import threading
import time

GOOD = {
    "http": b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "modbus": bytes.fromhex("0001 0000 0006 01 03 0000 002f"),
    # ReadPropertyMultiple of all of analog-input:10007.
    "bacnet": bytes.fromhex("810a0013 0104 0005010e 0c00002717 1e09081f"),
}
MOST_REQUESTS = 200_000


def pester(kind: str, port: int, seconds: float, seed: int) -> None:
    chance, deadline, sent = random.Random(seed), time.monotonic() + seconds, 0
    while time.monotonic() < deadline and sent < MOST_REQUESTS:
        family = socket.SOCK_DGRAM if kind == "bacnet" else socket.SOCK_STREAM
        with socket.socket(type=family) as client, contextlib.suppress(OSError):
            client.settimeout(0.2)
            client.connect(("127.0.0.1", port))
            for _ in range(20):
                packet = bytearray(GOOD[kind])
                if chance.random() < 0.2:
                    packet[chance.randrange(len(packet))] = chance.randrange(256)
                    packet = packet[: chance.choice([len(packet), chance.randrange(1, len(packet))])]
                sent += 1
                client.send(packet)
                client.recv(1 << 20)
        time.sleep(0.02)


def crowd(ports: dict[str, int], seconds: float, clients: int = 50) -> list[threading.Thread]:
    """Starts them, on loopback. They end by themselves."""
    kinds = sorted(ports)
    threads = [
        threading.Thread(
            target=pester, args=(kinds[n % len(kinds)], ports[kinds[n % len(kinds)]], seconds, n), daemon=True
        )
        for n in range(clients)
    ]
    for thread in threads:
        thread.start()
    return threads
