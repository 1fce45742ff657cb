"""The gateway between real peers, all on loopback. The peer tests, the soak and the benchmark share it."""

from .broker import Client, Message, Mosquitto
from .gateway import Gateway, Request, Simulator, device, run, shortest_gap
from .process import REPO, Rig, free_port, until

__all__ = [
    "REPO",
    "Client",
    "Gateway",
    "Message",
    "Mosquitto",
    "Request",
    "Rig",
    "Simulator",
    "device",
    "free_port",
    "run",
    "shortest_gap",
    "until",
]
