"""What breaks on real lines."""

import psutil
import pytest

from rig import Gateway, Simulator, device, shortest_gap, until


def health(client, test):
    return client.wait("bridge/health", lambda health: test(health["buses"]["line"]))["buses"]["line"]


@pytest.mark.parametrize("configured", [True, False])
def test_an_echo_is_never_taken_for_a_writes_reply(site, client, configured):
    sim, gateway = site("smartgen-hmc4300", "--echo", bus=f"echo = {str(configured).lower()}", control="operate")
    assert client.ask("g/command/mute")["status"] == "accepted"
    sim.tell("lose 1")
    assert client.ask("g/command/mute")["status"] == "unconfirmed"
    assert gateway.log.count("set echo = true") == (0 if configured else 1)


def test_stray_bytes_and_pieces_are_no_errors(site, client):
    sim, _ = site("smartgen-hmc4300", "--fault", "stray=0.5", "--fault", "pieces=0.5")
    line = health(client, lambda line: line["requests"] > 10)
    assert (line["state"], line["timeouts"], line["crc_errors"], line["truncated"]) == ("ok", 0, 0, 0)
    assert {request.fault for request in sim.requests()} == {"stray", "pieces"}


@pytest.mark.parametrize(
    ("fault", "counter"),
    [("late", "late_replies"), ("short", "truncated"), ("crc", "crc_errors"), ("foreign", "foreign_replies")],
)
def test_a_spoilt_reply_is_counted_by_kind_and_never_published(site, client, fault, counter):
    sim, _ = site()
    sim.tell(f"fault {fault}=1", "set 1 coolant_temperature 111", "alarm 1 overspeed_shutdown on")
    client.wait("g/availability", lambda state: state == "offline")
    sim.tell("set 1 coolant_temperature 55", "alarm 1 overspeed_shutdown off", f"fault {fault}=0")
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["coolant_temperature"] == 55)
    line = health(client, lambda line: line[counter] > 0)
    assert line["state"] == "noisy" or fault == "late"
    assert 111 not in [message.data["values"]["coolant_temperature"] for message in client.on("g/telemetry")]
    assert client.events("g", "alarm_raised") == [] and shortest_gap(sim.requests()) >= 0.5


def test_a_silent_slave_keeps_its_alarms_and_its_old_time_and_is_one_line_in_the_log(rig, broker, client):
    sim = Simulator(rig, "smartgen-hmc4300", "smartgen-hmc4300")
    sim.tell("alarm 1 overspeed_warning on")
    gateway = Gateway(
        rig, broker.url, sim.bus() + device("a", "smartgen-hmc4300", 1) + device("b", "smartgen-hmc4300", 2)
    )
    telemetry, alarms = client.wait("a/telemetry"), client.wait("a/alarms")
    sim.tell("silence 1 on")
    assert "no reply at address 1" in client.event("a", "offline")["reason"]
    assert len([request for request in sim.requests() if not request.answered]) == 3
    assert health(client, lambda line: line["state"] == "degraded")["devices"]["a"]["timeouts"] >= 3
    sim.polls(4)
    log, written = gateway.log, {path: path.stat().st_mtime_ns for path in gateway.state.iterdir()}
    sim.polls(24)
    assert [request.address for request in sim.requests()[-24:]].count(2) >= 21
    assert (gateway.log, {path: path.stat().st_mtime_ns for path in gateway.state.iterdir()}) == (log, written)
    assert (client.wait("a/telemetry"), client.wait("a/alarms")) == (telemetry, alarms)
    sim.tell("silence 1 off")
    client.event("a", "online", 2)
    assert client.wait("a/alarms", lambda new: new != alarms)["active"] == alarms["active"]
    assert len(client.events("a", "alarm_raised", "alarm_cleared")) == 1


def test_a_module_without_its_controller_is_offline_with_that_reason(site, client):
    sim, _ = site("kutai-btb-ats-standard")
    sim.tell("exception 1 51")
    assert "no link to its controller" in client.event("g", "offline")["reason"]
    sim.tell("exception 1 off")
    client.event("g", "online", 2)


def test_only_the_points_at_a_refused_address_are_null(site, client):
    sim, _ = site()
    sim.tell("refuse 1 holding 23", "set 1 coolant_level 61")
    telemetry = client.wait("g/telemetry", lambda t: t["values"]["coolant_level"] == 61 and t["quality"], 60)
    assert telemetry["quality"] == {"oil_temperature": "unsupported"}
    assert client.events("g", "offline") == []


def test_a_missing_adapter_is_waited_for_without_spinning(rig, broker, client):
    sim = Simulator(rig, "smartgen-hmc4300")
    sim.tell("unplug")
    until(lambda: not (rig.folder / sim.port).is_symlink())
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1))
    for count in (1, 2):
        assert "adapter is missing" in health(client, lambda line: line["state"] == "no_port")["error"]
        assert psutil.Process(gateway.process.pid).cpu_percent(2) < 20
        sim.tell("plug")
        client.event("g", "online", count)
        health(client, lambda line: line["state"] == "ok")
        sim.tell("unplug")


@pytest.mark.parametrize("kind", ["--tcp", "--modbus-tcp"])
def test_a_silent_socket_is_dialled_again(site, client, kind):
    sim, _ = site("smartgen-hmc4300", kind, "127.0.0.1:0")
    sim.tell("reboot", "set 1 coolant_temperature 77")
    assert client.wait("g/telemetry", lambda telemetry: telemetry["values"]["coolant_temperature"] == 77)
