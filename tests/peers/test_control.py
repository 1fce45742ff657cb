"""No surprise start: against Mosquitto under both protocols, and against Aedes and RabbitMQ."""

import datetime
import signal
import subprocess
import time
import zoneinfo

import pytest

from rig import REPO, Client, Gateway, Mosquitto, Relay, Simulator, device, run, shortest_gap, until
from rig.rabbitmq import VirtualHost

START, STOP, RESET, MUTE = (f"05 00 {coil} FF 00" for coil in ["00", "01", "05", "0C"])


@pytest.fixture(params=["5", "3.1.1", "aedes", "rabbitmq"])
def protocol(request):
    return "" if request.param in ("aedes", "rabbitmq") else f'protocol = "{request.param}"'


def results(client):
    return [message.data for message in client.on("g/result")]


def test_a_key_is_pressed_once_and_has_one_result_and_one_event(site, client, protocol):
    sim, _ = site(mqtt=protocol, control="operate")
    assert client.ask("g/command/start", {"id": "a"}) | {"ts": 0} == {
        "id": "a",
        "command": "start",
        "status": "confirmed",
        "reason": None,
        "ts": 0,
    }
    assert client.ask("g/command/mute", "on")["status"] == "accepted"
    started = client.event("g", "run_started")
    assert (started["command"], started["request_id"]) == ("start", "a")
    assert [(e["command"], e["request_id"], e["status"]) for e in client.events("g", "command")] == [
        ("start", "a", "confirmed"),
        ("mute", None, "accepted"),
    ]
    assert sim.writes() == [START, MUTE] and len(results(client)) == 2


def test_nothing_but_a_live_yes_writes(rig, broker, client, protocol):
    client.publish("g/command/start", "PRESS", retain=True)
    client.publish("g/command/reset", "PRESS")
    sim = Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate"), protocol)
    # RabbitMQ replays nothing to a wildcard, so there the gateway never sees what was left before it came.
    replays = 0 if isinstance(broker, VirtualHost) else 1
    if replays:
        assert "retained" in client.wait("g/result")["reason"]
    client.wait("g/telemetry")
    assert "empty" in client.ask("g/command/start", "", retain=True)["reason"]
    assert "retained" in client.ask("g/command/start", "PRESS", retain=True)["reason"]
    assert "retained" in client.ask("g/command/start", "PRESS", retain=True)["reason"]
    assert "retained" in client.ask("g/command/mute", {"id": 5}, retain=True)["reason"]
    noes = [
        "OFF",
        "false",
        "0",
        {"value": False},
        {"value": None},
        {"state": "OFF"},
        "[]",
        "2",
        b"\xff",
        "x" * 2000,
        "",
    ]
    for payload in noes:
        assert client.ask("g/command/reset", payload)["status"] == "rejected", payload
    assert "nearest is `start`" in client.ask("g/command/strat")["reason"]
    assert "no device" in client.ask("h/command/start")["reason"]

    gateway.stop(signal.SIGKILL)
    client.wait("bridge/status", lambda status: status == "offline")
    client.publish("g/command/reset", "PRESS")
    gateway.start()
    client.event("g", "online", 2)
    sim.polls(3)
    assert sim.writes() == []
    assert len(results(client)) == 4 + len(noes) + 1 + 3 * replays


def test_a_retained_command_that_is_cleared_at_once_does_not_write(site, client, protocol):
    sim, _ = site(mqtt=protocol, control="operate")
    client.paho.publish("genset2mqtt/g/command/start", "PRESS", retain=True)
    client.paho.publish("genset2mqtt/g/command/start", "", retain=True)
    until(lambda: len(results(client)) == 2)
    assert {result["status"] for result in results(client)} == {"rejected"} and sim.writes() == []


def test_a_stop_left_retained_does_not_block_a_live_one(site, broker, client, protocol):
    sim, _ = site(mqtt=protocol, control="operate")
    # On RabbitMQ a stop that is retained as it is sent cannot be told from a live one.
    status, writes = ("accepted", [STOP]) if isinstance(broker, VirtualHost) else ("rejected", [])
    assert client.ask("g/command/stop", "PRESS", retain=True)["status"] == status
    assert client.ask("g/command/stop", "PRESS")["status"] == "accepted"
    assert sim.writes() == [*writes, STOP]


def test_a_stop_retained_before_the_connection_is_not_written_and_the_first_live_one_is(site, client, protocol):
    client.publish("g/command/stop", "PRESS", retain=True)
    sim, _ = site(mqtt=protocol, control="operate")
    sim.polls(3)
    assert sim.writes() == []
    assert client.ask("g/command/stop", "PRESS")["status"] == "accepted"
    assert sim.writes() == [STOP]


def test_an_id_is_good_once_even_across_a_kill(site, client, protocol):
    sim, gateway = site(mqtt=protocol, control="operate")
    assert client.ask("g/command/mute", {"id": 7})["status"] == "accepted"
    assert "repeat" in client.ask("g/command/start", {"id": "7"})["reason"]
    client.event("g", "command", 2)
    gateway.stop(signal.SIGKILL)
    gateway.start()
    client.event("g", "online", 2)
    assert "repeat" in client.ask("g/command/start", {"id": 7})["reason"]
    assert sim.writes() == [MUTE]


def test_a_request_that_waited_on_its_way_is_rejected_by_its_ts(site, client, protocol):
    sim, _ = site(mqtt=protocol, top="trust_clock = true", control="operate", require_ts=True)
    assert "over 10 s apart" in client.ask("g/command/start", {"ts": time.time() - 40})["reason"]
    assert "needs its `ts`" in client.ask("g/command/start")["reason"]
    request = {"ts": datetime.datetime.now(datetime.UTC).isoformat()}
    client.publish("g/command/start", request)
    client.publish("g/command/start", request)
    until(lambda: len(results(client)) == 4)
    assert [(result["status"], result.get("repeat")) for result in results(client)[2:]] == [
        ("confirmed", None),
        ("rejected", True),
    ]
    assert sim.writes() == [START]


def test_send_behind_a_stalled_link_cranks_nothing(site, rig, broker, client):
    sim, gateway = site(top="trust_clock = true", control="operate")

    def stall(packet):
        time.sleep(11 if b"command/start" in packet else 0)
        return True

    stalled = {"GENSET2MQTT_MQTT__URL": Relay(rig, broker.port, stall).url}
    assert "over 10 s apart" in run("send", "--config", gateway.file, "g", "start", env=stalled).stdout
    assert sim.writes() == []


def test_a_key_whose_reply_is_lost_is_read_back_and_not_resent(site, client, protocol):
    sim, _ = site(mqtt=protocol, control="operate")
    for key, status in [("start", "confirmed"), ("mute", "unconfirmed")]:
        sim.tell("lose 1")
        assert client.ask(f"g/command/{key}")["status"] == status
    sim.polls(4)
    assert sim.writes() == [START, MUTE]


def test_no_write_is_late(site, client, protocol):
    sim, gateway = site(mqtt=protocol, control="operate")
    gateway.process.send_signal(signal.SIGSTOP)
    client.publish("g/command/start", "PRESS")
    time.sleep(6)
    gateway.process.send_signal(signal.SIGCONT)
    assert "stalled" in client.wait("g/result")["reason"]
    sim.tell("silence 1 on")
    client.wait("g/availability", lambda state: state == "offline")
    assert "offline" in client.ask("g/command/start")["reason"]
    sim.tell("silence 1 off")
    client.wait("g/availability", lambda state: state == "online")
    sim.polls(3)
    assert sim.writes() == []


def test_nothing_pending_survives_a_restart(site, client, protocol):
    sim, gateway = site(mqtt=protocol, control="operate")
    for key in ["mute"] * 6 + ["start"]:
        client.publish(f"g/command/{key}", "PRESS")
    until(sim.writes)
    gateway.stop()
    until(lambda: len(results(client)) == 7)
    assert [result["status"] for result in results(client) if result["command"] == "start"] == ["rejected"]
    before = sim.writes()
    gateway.start()
    client.event("g", "online", 2)
    sim.polls(3)
    assert sim.writes() == before and START not in before and shortest_gap(sim.requests()) >= 0.5


def test_a_stop_goes_first_and_cancels_a_waiting_start(site, client, protocol):
    sim, _ = site(mqtt=protocol, control="operate")
    for key in ["mute", "mute", "reset", "start", "mute", "stop"]:
        client.publish(f"g/command/{key}", {})
    until(lambda: len(results(client)) == 6)
    assert sim.writes().index(STOP) <= 1
    assert [write for write in sim.writes() if write != STOP] == [MUTE, MUTE, RESET, MUTE]
    assert [result["reason"] for result in results(client) if result["command"] == "start"] == [
        "a stop cancelled it; nothing was sent"
    ]


@pytest.mark.alone
def test_a_flood_is_refused_in_flat_memory_while_alarms_and_a_stop_get_through(rig, broker, protocol):
    """A gateway that is starved of processor time falls over 5 s behind the flood, and then refuses the stop as old."""
    client = Client(rig, broker.port, topic="genset2mqtt/+/+", v5=bool(protocol))
    sim = Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate"), protocol)
    client.wait("g/telemetry")
    before = gateway.kib("RssAnon")
    publish = [
        "mosquitto_pub",
        "-h",
        "127.0.0.1",
        "-p",
        str(broker.port),
        "-q",
        "1",
        "-t",
        "genset2mqtt/g/command/mute",
    ]
    subprocess.run([*publish, "-l"], input="".join(f'{{"id": {n}}}\n' for n in range(10_000)), text=True, check=True)
    sim.tell("alarm 1 overspeed_warning on")
    subprocess.run([*publish, "-s", "-r"], input=b"1" * 10_000_000, check=True)
    client.publish("g/command/stop", {"id": "stop"})
    assert until(lambda: [result for result in results(client) if result["id"] == "stop"])[0]["status"] == "accepted"
    client.wait("g/alarms", lambda alarms: alarms["severity"] == "warning")
    assert client.event("g", "commands_refused")["count"] > 0
    assert any("limit is 8" in (result["reason"] or "") for result in results(client))
    assert sim.writes().count(STOP) == 1 and len(sim.writes()) < 60
    assert gateway.kib("RssAnon") - before < 4096
    assert client.wait("bridge/health")["mqtt"]["connections"] == 1


def test_a_refusal_at_the_panel_fails_with_its_remedy(site, client, protocol):
    sim, _ = site("kutai-gc4k", mqtt=protocol, control="configure")
    for code, topic, value, remedy in [
        ("55", "command/start", "PRESS", "REMOTE"),
        ("56", "set/crank_time", "8", "Owner SW"),
    ]:
        sim.tell(f"lock 1 {code}")
        result = client.ask(f"g/{topic}", value)
        assert result["status"] == "failed" and remedy in result["reason"]
    assert len(sim.writes()) == 2


def test_levels_and_allow_gate_every_write(site, client):
    sim, gateway = site("smartgen-fpc915")
    assert 'control = "operate"' in client.ask("g/command/start")["reason"]
    gateway.configure(sim.bus() + device("g", "smartgen-fpc915", 1, control="operate", allow=["clear_total_flow"]))
    gateway.reload()
    client.event("g", "online", 2)
    assert 'allow = ["inhibit_shutdowns"]' in client.ask("g/command/inhibit_shutdowns")["reason"]
    assert 'control = "configure"' in client.ask("g/set/counter_starts", "5")["reason"]
    assert client.ask("g/command/clear_total_flow")["status"] == "confirmed"
    assert [client.ask("g/set/remote_output_2", state)["status"] for state in ["ON", "OFF"]] == ["accepted"] * 2
    assert sim.writes() == ["05 00 21 FF 00", "05 00 15 FF 00", "05 00 15 00 00"]


@pytest.mark.parametrize("profile", ["smartgen-fpc615", "kutai-btb-ats-nfpa", "kutai-gcu-5k"])
def test_sync_clock_sets_local_time(site, client, profile):
    site(profile, control="configure", top="trust_clock = true", env={"TZ": "Pacific/Kiritimati"})
    assert client.ask("g/command/sync_clock")["status"] == "confirmed"
    shown = datetime.datetime.fromisoformat(client.wait("g/telemetry")["values"]["controller_clock"])
    local = datetime.datetime.now(zoneinfo.ZoneInfo("Pacific/Kiritimati")).replace(tzinfo=None)
    assert abs(shown - local) < datetime.timedelta(minutes=3)


def test_a_response_topic_is_honoured_unless_it_is_the_gateways(site, client):
    sim, _ = site(control="operate")
    result = client.ask("g/command/mute", ResponseTopic="replies/me", CorrelationData=b"42")
    assert client.wait("replies/me") == result and client.on("replies/me")[0].correlation == b"42"
    for topic in ["g/command/start", "g/set/x", "g/alarms", "bridge/status", "g/event"]:
        assert client.ask("g/command/nothing", ResponseTopic=f"genset2mqtt/{topic}")["status"] == "rejected"
        sim.polls(1)
        assert not any(b'"command":"nothing","status"' in message.payload for message in client.on(topic))
    assert sim.writes() == [MUTE]


def test_the_acl_separates_viewers_from_operators(rig):
    passwords = rig.path("passwd")
    passwords.write_text("gateway:g\nviewer:v\noperator:o\n")
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    broker = Mosquitto(
        rig, f"allow_anonymous false\npassword_file {passwords}\nacl_file {REPO / 'deploy/mosquitto.acl'}"
    )
    viewer, operator = (Client(rig, broker.port, login=login) for login in [("viewer", "v"), ("operator", "o")])
    sim = Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(rig, broker.url, tables, 'username = "gateway"\npassword = "g"')
    viewer.wait("g/telemetry")
    viewer.wait("homeassistant/device/genset2mqtt/g/config")
    viewer.publish("g/command/start", "PRESS")
    operator.publish("g/alarms", "forged")
    assert "may send commands" in run("send", "--config", gateway.file, "g", "start").stderr
    as_operator = {"GENSET2MQTT_MQTT__USERNAME": "operator", "GENSET2MQTT_MQTT__PASSWORD": "o"}
    assert run("send", "--config", gateway.file, "g", "mute", env=as_operator).returncode == 0
    assert viewer.event("g", "command")["command"] == "mute"
    assert sim.writes() == [MUTE] and viewer.wait("g/alarms")["severity"] == "none" and "refused" not in gateway.log
