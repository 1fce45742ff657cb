"""What breaks on real lines."""

import psutil
import pytest

from rig import Gateway, Simulator, device, run, shortest_gap, until


def health(client, test):
    return client.wait("bridge/health", lambda health: health["buses"] and test(health["buses"]["line"]))["buses"][
        "line"
    ]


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


def test_a_second_master_raises_nothing_and_is_named(site, client):
    sim, gateway = site("smartgen-hmc4300", "--fault", "master=0.2")
    until(lambda: [request.fault for request in sim.requests()].count("master") >= 4, seconds=60)
    line = health(client, lambda line: line["foreign_requests"] > 0)
    assert line["state"] == "noisy" and "second master" in line["error"] and "second master" in gateway.log
    assert client.events("g", "alarm_raised") == []


@pytest.mark.parametrize("kind", ["--tcp", "--modbus-tcp"])
def test_a_converter_that_closes_after_each_reply_takes_every_stop_once(rig, broker, client, kind):
    sim = Simulator(rig, "smartgen-hsc941", "smartgen-hmc4300", kind, "127.0.0.1:0", "--converter", "closing")
    devices = device("g", "smartgen-hsc941", 1, control="operate") + device("h", "smartgen-hmc4300", 2)
    Gateway(rig, broker.url, sim.bus() + devices)
    client.wait("g/telemetry")
    assert [client.ask("g/command/stop")["status"] for _ in range(6)] == ["confirmed"] * 6
    assert len(sim.writes()) == 6 and shortest_gap(sim.requests()) >= 0.5
    assert client.events("g", "offline") + client.events("h", "offline") == []


@pytest.mark.parametrize("kind", ["--tcp", "--modbus-tcp"])
def test_a_converter_that_is_deaf_after_each_connect_is_waited_for(site, client, kind):
    _, gateway = site("smartgen-hmc4300", kind, "127.0.0.1:0", "--converter", "deaf")
    assert client.wait("g/availability") == "online" and "polarity" not in gateway.log


@pytest.mark.parametrize("kind", ["--tcp", "--modbus-tcp"])
def test_dead_neighbours_do_not_cost_the_one_connection_of_a_converter(rig, broker, client, kind):
    sim = Simulator(rig, *["smartgen-hmc4300"] * 3, kind, "127.0.0.1:0", "--converter", "single")
    Gateway(rig, broker.url, sim.bus() + "".join(device(f"d{n}", "smartgen-hmc4300", n) for n in (1, 2, 3)))
    client.wait("d3/telemetry")
    sim.tell("silence 1 on", "silence 2 on")
    client.event("d1", "offline"), client.event("d2", "offline")
    sim.polls(20)
    assert client.events("d3", "offline") == []


def test_a_slow_converter_that_sends_each_reply_whole_stays_online(site, client):
    options = ["--tcp", "127.0.0.1:0", "--baud", 2400, "--converter", "whole"]
    site("smartgen-fpc915", *options, bus="baud = 2400")
    assert health(client, lambda line: line["requests"] > 8)["timeouts"] == 0


@pytest.mark.parametrize(("gap", "loses"), [("0ms", True), ("25ms", False)])
def test_slaves_that_need_quiet_get_it_with_gap(rig, broker, client, gap, loses):
    sim = Simulator(rig, *["smartgen-hmc4300"] * 4, "--needs-gap", "20ms")
    devices = "".join(device(f"d{n}", "smartgen-hmc4300", n) for n in range(1, 5))
    Gateway(rig, broker.url, sim.bus(extra=f'gap = "{gap}"') + devices)
    assert (health(client, lambda line: line["requests"] > 20)["timeouts"] > 0) == loses


@pytest.mark.parametrize("unit", [0, 255])
def test_units_0_and_255_are_for_modbus_tcp_alone(rig, broker, client, unit):
    sim = Simulator(rig, f"kutai-gc4k@{unit}", "--modbus-tcp", "127.0.0.1:0")
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "kutai-gc4k", unit, control="operate"))
    client.wait("g/telemetry")
    assert client.ask("g/command/off")["status"] == "confirmed"
    assert {request.address for request in sim.requests()} == {unit}
    for port in ("rtu+tcp://127.0.0.1:1", "/dev/null"):
        gateway.configure(f'[buses.line]\nport = "{port}"\n' + device("g", "kutai-gc4k", unit))
        assert "Only tcp://" in run("check", "--config", gateway.file).stderr


@pytest.mark.parametrize(("address", "baud", "warned"), [(5, 38400, True), (1, 9600, True), (1, 38400, False)])
def test_check_knows_that_a_24ag_is_fixed(rig, address, baud, warned):
    config = rig.path("config.toml")
    bus = f'[mqtt]\nurl = "mqtt://127.0.0.1"\n[buses.line]\nport = "/dev/null"\nbaud = {baud}\n'
    config.write_text(bus + device("s", "kutai-btb-ats-24ag", address))
    assert ("is fixed at address 1, 38400 8N1" in run("check", "--config", config).stdout) == warned
