"""A link that is paid by the megabyte."""

import signal
import time

import pytest

from rig import Client, Gateway, Simulator, device, run, until
from rig.carrier import Carrier

METERED, TRUST = "metered = true", "trust_clock = true"


def descriptions(client, since=0):
    return [m for m in client.messages[since:] if m.topic.endswith(("/info", "/config"))]


def described(client):
    """Waits until the broker holds the digest of a description that has the firmware in it."""
    client.wait("bridge/digests", lambda digests: "firmware" in digests.get("g", {}).get("identity", {}))


@pytest.mark.parametrize("protocol", ["5", "3.1.1", "aedes"])
def test_alarms_and_timed_requests_pass_and_a_restart_describes_nothing_again(site, client, protocol):
    mqtt = METERED + ("" if protocol == "aedes" else f'\nprotocol = "{protocol}"')
    sim, gateway = site("smartgen-hsc941", mqtt=mqtt, top=TRUST, control="operate")
    described(client)
    assert "needs its `ts`" in client.ask("g/command/manual")["reason"]
    assert "over 10 s apart" in client.ask("g/command/manual", {"ts": time.time() - 40})["reason"]
    assert sim.writes() == []
    assert client.ask("g/command/manual", {"ts": time.time()})["status"] == "confirmed"
    assert client.on("g/telemetry")[-1].data["values"]["mode"] == "manual"
    assert run("send", "--config", gateway.file, "g", "auto").returncode == 0
    sim.tell("alarm 1 overspeed_shutdown on")
    client.event("g", "alarm_raised")

    gateway.stop(signal.SIGKILL)
    client.wait("bridge/status", lambda status: status == "offline")
    before, digests = len(client.messages), len(client.on("bridge/digests"))
    gateway.start()
    until(lambda: client.on("bridge/digests")[digests:], "the digests")
    client.paho.publish("homeassistant/status", "online")
    sim.polls(10)
    assert descriptions(client, before) == []

    gateway.reload()
    until(lambda: len(descriptions(client, before)) > 20, "the descriptions")
    gateway.configure(sim.bus() + device("g", "smartgen-hsc941", 1))
    gateway.reload()
    until(lambda: client.on("bridge/digests")[-1].payload == b"", "the digests to be cleared")


def test_a_reconnection_is_small_unless_the_broker_has_forgotten_and_health_counts_as_the_carrier_does(rig):
    carrier, sim = Carrier(rig), Simulator(rig, "kutai-gcu-5k")
    client = Client(rig, carrier.broker.port)
    tables = sim.bus() + device("g", "kutai-gcu-5k", 1, control="operate")
    Gateway(rig, carrier.url, tables, f'{METERED}\nca_file = "{carrier.ca}"')
    client.wait("g/settings")
    described(client)
    sim.polls(10)

    before, digests = carrier.bytes, len(client.on("bridge/digests"))
    carrier.cut()
    until(lambda: client.on("bridge/digests")[digests:], "the digests")
    sim.polls(6)
    assert carrier.bytes - before < 20_000
    health = client.wait("bridge/health", lambda health: health["mqtt"]["connections"] == 2)["mqtt"]
    assert before < health["bytes_sent"] + health["bytes_received"] < carrier.bytes

    seen = len(client.messages)
    carrier.broker.stop()
    carrier.broker.start()
    until(lambda: len(descriptions(client, seen)) > 20, "the descriptions")


def test_a_login_that_is_refused_is_tried_rarely_but_at_once_for_an_alarm(rig):
    carrier, sim = Carrier(rig, "allow_anonymous false"), Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1)
    Gateway(rig, carrier.url, tables, f'{METERED}\nprotocol = "5"\nca_file = "{carrier.ca}"')
    until(lambda: len(carrier.connections) == 6, "six attempts")
    # An unmetered gateway would try again within 6 s, which is 12 polls.
    sim.polls(18)
    assert len(carrier.connections) == 6
    sim.tell("alarm 1 overspeed_shutdown on")
    sim.polls(8)
    assert len(carrier.connections) == 7
