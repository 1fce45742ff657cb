"""Mosquitto, Aedes, and a client that keeps all that it receives."""

import json
import os
import shutil
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from .process import REPO, Rig, free_port, listens, until


class Mosquitto:
    def __init__(
        self, rig: Rig, settings: str = "allow_anonymous true", start: bool = True, env: dict[str, str] | None = None
    ) -> None:
        self.env = {**os.environ, **(env or {})}
        self.rig, self.port, self.conf, self.log = rig, free_port(), rig.path("mosquitto.conf"), rig.path("broker.log")
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.conf.write_text(f"user root\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n")
        if start:
            self.start()

    def start(self) -> None:
        self.process = self.rig.start(
            [shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", self.conf], self.log, env=self.env
        )
        until(lambda: listens(self.port), "Mosquitto")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()


class Aedes:
    def __init__(self, rig: Rig, *denied: str) -> None:
        self.rig, self.port, self.rules = rig, free_port(), rig.path("rules")
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.deny(*denied)
        self.start()

    def deny(self, *patterns: str) -> None:
        self.rules.write_text("\n".join(patterns))

    def start(self) -> None:
        self.process = self.rig.start(["node", REPO / "tests/rig/aedes.cjs", self.port, self.rules])
        until(lambda: listens(self.port), "Aedes")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()


@dataclass
class Message:
    topic: str
    payload: bytes
    retain: bool
    time: float
    correlation: bytes | None

    @cached_property
    def data(self) -> Any:
        try:
            return json.loads(self.payload)
        except ValueError:
            return self.payload.decode(errors="replace")


class Client:
    """Topics are given without the base. With `lasting`, the broker keeps its messages while it is away."""

    def __init__(
        self,
        rig: Rig,
        port: int,
        base: str = "genset2mqtt",
        topic: str = "#",
        login: tuple[str, str] | None = None,
        lasting: bool = False,
        v5: bool = True,
    ) -> None:
        self.base, self.v5 = base, v5
        self.messages: list[Message] = []
        self.paho = paho.Client(
            CallbackAPIVersion.VERSION2,
            f"test-{uuid.uuid4().hex}",
            clean_session=None if v5 else not lasting,
            protocol=paho.MQTTv5 if v5 else paho.MQTTv311,
        )
        subscribed = threading.Event()

        def subscribe(*_: object) -> None:
            self.paho.subscribe(topic, 1)

        self.paho.on_connect = subscribe
        self.paho.on_subscribe = lambda *_: subscribed.set()
        self.paho.on_message = self.keep
        if login:
            self.paho.username_pw_set(*login)
        properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = 86400 if lasting else 0
        self.paho.reconnect_delay_set(1, 1)
        session: dict[str, Any] = {"clean_start": not lasting, "properties": properties} if v5 else {}
        self.paho.connect("127.0.0.1", port, **session)
        self.paho.loop_start()
        rig.callback(self.paho.loop_stop)
        rig.callback(self.paho.disconnect)
        until(subscribed.is_set, "the subscription")

    def keep(self, _client: paho.Client, _data: None, message: paho.MQTTMessage) -> None:
        correlation = getattr(message.properties, "CorrelationData", None)
        topic = message.topic.removeprefix(f"{self.base}/")
        self.messages.append(Message(topic, bytes(message.payload), message.retain, time.time(), correlation))

    def on(self, topic: str) -> list[Message]:
        return [message for message in self.messages[:] if message.topic == topic]

    def wait(self, topic: str, test: Callable[[Any], object] = lambda _: True, seconds: float = 30) -> Any:
        """The latest payload on a topic, once that passes the test."""

        def passing() -> list[Message]:
            return [message for message in self.on(topic)[-1:] if message.payload and test(message.data)]

        try:
            return until(passing, topic, seconds)[0].data
        except AssertionError as error:
            raise AssertionError(f"{error}; the last was {[m.payload[:3000] for m in self.on(topic)[-1:]]}") from None

    def events(self, device: str, *types: str) -> list[dict[str, Any]]:
        """Without repeats, in the order of their first arrival."""
        events = {message.data["id"]: message.data for message in self.on(f"{device}/event")}
        return [event for event in events.values() if not types or event["type"] in types]

    def event(self, device: str, kind: str, count: int = 1, seconds: float = 30) -> dict[str, Any]:
        return until(lambda: self.events(device, kind)[count - 1 :], f"{kind} of {device}", seconds)[0]

    def publish(self, topic: str, payload: object, retain: bool = False, **properties: object) -> None:
        packet = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        for name, value in properties.items():
            setattr(packet, name, value)
        body = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.paho.publish(f"{self.base}/{topic}", body, 1, retain, packet if self.v5 else None).wait_for_publish(30)

    def ask(self, topic: str, payload: object = "PRESS", retain: bool = False, **properties: object) -> Any:
        """Publishes a request, and gives the next result."""
        results = f"{topic.split('/')[0]}/result"
        before = len(self.on(results))
        self.publish(topic, payload, retain, **properties)
        return until(lambda: self.on(results)[before:], f"the result of {topic}")[0].data
