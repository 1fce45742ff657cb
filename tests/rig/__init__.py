"""The gateway between real peers, all on loopback. The peer tests, the soak and the benchmark share it."""

from .broker import Aedes, Client, Message, Mosquitto
from .gateway import Gateway, Request, Simulator, device, run, shortest_gap
from .process import REPO, Rig, free_port, until
from .relay import Relay

__all__ = [
    "REPO",
    "Aedes",
    "Client",
    "Relay",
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
