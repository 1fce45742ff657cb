"""No alarm lost and no surprise start, on brokers that deny, limit, throttle and hang up."""

import contextlib
import json
import signal
import sqlite3
import subprocess
import sys
import time
import urllib.request

import pytest

from rig import Aedes, Client, Gateway, Mosquitto, Relay, Simulator, device, free_port, run, until

MARINE = "smartgen-hmc4300"
STOP = "05 00 01 FF 00"


class Acl:
    """Mosquitto, with topics that can be denied while it runs."""

    def __init__(self, rig, *denied):
        self.file = rig.path("acl")
        self.write(denied)
        self.broker = Mosquitto(rig, f"allow_anonymous true\nacl_file {self.file}")
        self.url, self.port = self.broker.url, self.broker.port

    def write(self, denied):
        self.file.write_text("".join(f"topic deny {topic}\n" for topic in denied) + "topic readwrite #\n")

    def deny(self, *topics):
        self.write(topics)
        before = self.broker.log.read_text().count("Reloading")
        self.broker.process.send_signal(signal.SIGHUP)
        until(lambda: self.broker.log.read_text().count("Reloading") > before)


def start(rig, url, names="g", profile=MARINE, tables="", **options):
    sim = Simulator(rig, *[profile] * len(names))
    devices = "".join(device(name, profile, at + 1, control="operate") for at, name in enumerate(names))
    return sim, Gateway(rig, url, sim.bus() + devices + tables, **options)


def flip(sim, gateway, address, count):
    for at in range(count):
        before = gateway.log.count("input_1_warning")
        sim.tell(f"alarm {address} input_1_warning {'off' if at % 2 else 'on'}")
        until(lambda before=before: gateway.log.count("input_1_warning") > before)


def edges(client, name):
    """As a subscriber has them who keeps the documented rule."""
    last, kept = 0, []
    for event in (message.data for message in client.messages[:] if message.topic.endswith("/event")):
        if event["id"] > last:
            last = event["id"]
            kept.append(event)
    return [event["type"][6:] for event in kept if event["device"] == name and event["type"].startswith("alarm_")]


def refused(client, part):
    def named(health):
        return [each for each in health["mqtt"]["refused"] if part in each["topic"]]

    return named(client.wait("bridge/health", named, 60))[0]


def stop_passes(client, sim):
    count = len(sim.writes())
    assert client.ask("g/command/stop")["status"] in ("accepted", "confirmed")
    assert len(sim.writes()) == count + 1


@pytest.mark.parametrize("kind", ["mosquitto", "aedes"])
def test_the_main_job_and_an_outage(rig, broker, client, kind):
    relay = Relay(rig, broker.port)
    sim, gateway = start(rig, relay.url)
    assert client.wait("g/telemetry")["values"]["battery_voltage"] == 25.4
    client.wait("g/info"), client.wait("homeassistant/device/genset2mqtt/g/config")
    assert client.ask("g/command/start")["status"] == "confirmed"
    relay.cut()
    client.wait("bridge/status", lambda status: status == "offline")
    flip(sim, gateway, 1, 3)
    relay.hang_ups = 0
    until(lambda: edges(client, "g") == ["raised", "cleared", "raised"], "the edges")
    client.wait("g/alarms", lambda alarms: alarms["severity"] == "warning")
    assert client.wait("bridge/status") == "online"


def test_an_event_that_is_dropped_unacknowledged_is_sent_again_before_any_later_one(rig, broker, client):
    dropped = []

    def throttle(packet):
        if b"alarm_raised" in packet and b"/event" in packet[:40] and b"/config" not in packet and not dropped:
            dropped.append(packet)
            return False
        return True

    sim, gateway = start(rig, Relay(rig, broker.port, throttle).url)
    client.wait("g/telemetry")
    flip(sim, gateway, 1, 2)
    until(lambda: edges(client, "g") == ["raised", "cleared"], "both edges")
    # MQTT allows it to be sent again only on a new connection.
    assert dropped and gateway.log.count("connected to") == 2


def test_a_device_whose_events_are_denied_holds_up_no_other_and_loses_none(rig):
    acl = Acl(rig)
    client, (sim, gateway) = Client(rig, acl.port), start(rig, acl.url, "gh")
    client.event("g", "online"), client.event("h", "online")
    acl.deny("genset2mqtt/g/event")
    flip(sim, gateway, 1, 3)
    flip(sim, gateway, 2, 4)
    until(lambda: len(edges(client, "h")) == 4, "the other device's edges", 10)
    assert "authorised" in refused(client, "genset2mqtt/g/event")["reason"] and "g/event" in gateway.log
    assert len(client.on("h/event")) == 5
    gateway.stop(signal.SIGKILL)
    acl.deny()
    gateway.start()
    until(lambda: edges(client, "g") == ["raised", "cleared", "raised"], "the denied edges")
    history = run("history", "--config", gateway.file, "--json", "--device", "g").stdout.splitlines()
    assert [json.loads(line) for line in history][:4] == client.events("g")[:4]


def test_state_that_was_denied_is_sent_again(rig):
    acl = Acl(rig)
    client, (sim, _) = Client(rig, acl.port), start(rig, acl.url)
    client.wait("g/alarms")
    acl.deny("genset2mqtt/g/alarms")
    sim.tell("alarm 1 overspeed_shutdown on")
    refused(client, "g/alarms")
    acl.deny()
    client.wait("g/alarms", lambda alarms: alarms["severity"] == "shutdown")
    client.wait("bridge/health", lambda health: not health["mqtt"]["refused"])


def test_a_mistyped_name_cannot_keep_ending_the_connection(rig):
    broker = Aedes(rig, "^genset2mqtt/(?!g/|bridge/|\\+/)")
    client, (sim, gateway) = Client(rig, broker.port, v5=False), start(rig, broker.url)
    client.wait("g/telemetry")
    client.publish("typo/command/start", "PRESS")
    refused(client, "typo/result")
    for name in range(20):
        client.publish(f"typo{name}/command/start", "PRESS")
    stop_passes(client, sim)
    assert gateway.log.count("connected to") == 2


@pytest.mark.parametrize("strictness", ["size", "size under 3.1.1", "acl", "hang-up"])
def test_descriptions_that_the_broker_will_not_have_cost_no_alarm_and_no_stop(rig, strictness):
    if strictness.startswith("size"):
        broker, named = Mosquitto(rig, "allow_anonymous true\nmessage_size_limit 10000"), "g/info"
    else:
        broker, named = (
            Acl(rig, "homeassistant/#") if strictness == "acl" else Aedes(rig, "^homeassistant/device"),
            "homeassistant/device",
        )
    client = Client(rig, broker.port, v5=False)
    sim, gateway = start(
        rig, broker.url, profile="smartgen-fpc915", mqtt='protocol = "3.1.1"' * ("3.1.1" in strictness)
    )
    client.wait("g/telemetry")
    # Under 3.1.1 Mosquitto acknowledges what it drops, so there is nothing to name.
    if "3.1.1" not in strictness:
        assert refused(client, named)["topic"] in gateway.log
    stop_passes(client, sim)
    sim.tell("alarm 1 overspeed_shutdown on")
    client.event("g", "alarm_raised")
    assert gateway.log.count("connected to") <= 5 and "client id" not in gateway.log


def test_alarms_and_requests_work_while_descriptions_trickle_through_64_kbit_a_second(rig, broker, client):
    sim, gateway = start(
        rig, Relay(rig, broker.port, Relay.at(64_000)).url, profile="kutai-gcu-5k", top="trust_clock = true"
    )
    client.wait("g/telemetry")
    sim.tell("alarm 1 overspeed_warning on")
    client.event("g", "alarm_raised")
    assert client.ask("g/command/stop", {"ts": time.time()})["status"] == "confirmed"
    until(lambda: len({m.topic for m in client.messages[:] if m.topic.endswith("/config")}) == 33, "every part", 120)
    assert gateway.log.count("connected to") == 1 and max(len(m.payload) for m in client.messages[:]) < 64_000


def test_a_refused_subscription_is_in_the_health(rig):
    broker = Aedes(rig, "/command/")
    start(rig, broker.url)
    assert "subscription" in refused(Client(rig, broker.port, v5=False), "+/command/+")["topic"]


def test_a_shared_client_id_is_in_the_health(rig, broker, client):
    for base in ("genset2mqtt", "other"):
        start(rig, broker.url, mqtt=f'client_id = "a"\nbase_topic = "{base}"')
    assert "client id a" in client.wait("bridge/health", lambda health: health["mqtt"]["clash"], 60)["mqtt"]["clash"]


def test_all_is_said_again_when_home_assistant_starts(site, rig, broker, client):
    site()
    topics = ["g/info", "g/alarms", "g/availability", "bridge/status", "homeassistant/device/genset2mqtt/g/config"]
    until(lambda: client.wait("g/info")["firmware"] and all(client.on(topic) for topic in topics))
    for topic in topics:
        client.paho.publish(
            topic if "homeassistant" in topic else f"genset2mqtt/{topic}", "", 1, True
        ).wait_for_publish()
    client.paho.publish("homeassistant/status", "online")
    late = Client(rig, broker.port)
    assert all(late.wait(topic) for topic in topics)


def test_a_trip_during_an_outage_is_told_before_the_controller_is_offline(rig, broker, client):
    relay = Relay(rig, broker.port)
    sim, gateway = start(rig, relay.url)
    client.wait("g/telemetry")
    relay.cut()
    flip(sim, gateway, 1, 1)
    sim.tell("silence 1 on")
    gateway.says("offline: no reply")
    client.messages.clear()
    relay.hang_ups = 0
    client.wait("g/availability", lambda state: state == "offline")
    order = [message.topic for message in client.messages if message.topic in ("g/alarms", "g/event", "g/availability")]
    assert order == ["g/alarms", "g/event", "g/event", "g/availability"]


@pytest.mark.parametrize("kind", ["mosquitto", "aedes"])
def test_a_name_that_two_gateways_claim_takes_only_stops_until_one_leaves(rig, broker, client, kind):
    (one, first), (two, second) = (start(rig, broker.url, mqtt=f'client_id = "{name}"') for name in "ab")
    for gateway in (first, second):
        gateway.says("takes only stops"), gateway.says("g: online")
    client.publish("g/command/start", "PRESS")
    client.publish("g/command/stop", "PRESS")
    until(lambda: len(client.on("g/result")) == 4)
    assert one.writes() == two.writes() == [STOP]
    second.stop()
    client.wait("bridge/health", lambda health: health["mqtt"]["clash"] is None and health["mqtt"]["client_id"] == "a")
    assert client.wait("bridge/status") == client.wait("g/availability", lambda state: state == "online")
    assert client.ask("g/command/start")["status"] == "confirmed"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_only_the_owner_of_a_name_answers_and_it_stays_online_when_the_other_goes(rig, broker, client, how):
    (sim, first), (_, second) = (start(rig, broker.url, name, mqtt=f'client_id = "{name}"') for name in "gh")
    client.wait("g/telemetry"), second.says("another gateway")
    assert run("send", "--config", first.file, "g", "start").returncode == 0
    assert len(client.on("g/result")) == len(sim.writes()) == 1
    second.stop(how)
    until(lambda: b"offline" in [message.payload for message in client.on("bridge/status")[:-1]])
    assert Client(rig, broker.port).wait("bridge/status") == "online"


def test_no_reader_costs_the_journal_an_event_and_it_can_be_backed_up_meanwhile(rig, broker, client):
    relay, port = Relay(rig, broker.port), free_port()
    sim, gateway = start(rig, relay.url, tables=f"[http]\nlisten = {port}\n")
    client.event("g", "online")
    assert json.load(urllib.request.urlopen(f"http://127.0.0.1:{port}/api/devices/g/events"))
    read = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); [*db.execute('select * from events')]; db.close()"
    subprocess.run([sys.executable, "-c", read, gateway.state / "journal.db"], check=True)
    relay.cut()
    flip(sim, gateway, 1, 2)
    until(lambda: "alarm_cleared" in run("history", "--config", gateway.file, "--json").stdout)
    copy = rig.path("copy.db")
    assert run("backup", "--config", gateway.file, copy).returncode == 0
    assert "already there" in run("backup", "--config", gateway.file, copy).stderr
    with contextlib.closing(sqlite3.connect(copy)) as db:
        assert db.execute("select count(*) from events where type like 'alarm_%'").fetchone() == (2,)
        assert db.execute("pragma user_version").fetchone() > (0,)
    gateway.stop(signal.SIGKILL)
    relay.hang_ups = 0
    gateway.start()
    until(lambda: edges(client, "g") == ["raised", "cleared"], "both edges")
