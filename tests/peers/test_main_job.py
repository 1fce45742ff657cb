"""The binary on a real serial device, between pymodbus and a broker. Expected values are the manuals'."""

import struct

import pytest

from rig import REPO, Client, Gateway, Mosquitto, Simulator, device, run, shortest_gap, until
from rig.slave import Pymodbus, slave


@pytest.mark.parametrize("broker", ["mosquitto", "aedes", "rabbitmq"], indirect=True)
def test_the_manuals_examples_reach_mqtt_and_requests_reach_the_wire(rig, broker, client):
    marine = slave(1, 75, {1: 0x0800, 22: 0x0063})
    genset = slave(2, 112, {0: 2, 86: 8}, {1: 0x089B, 19: 0x8141, 18: 0xAAAA}, {2})
    line = Pymodbus(rig, marine, genset)
    tables = f'[buses.line]\nport = "{line.port}"\nbaud = 9600\n'
    tables += device("marine", "smartgen-hmc4300", 1, control="operate") + device(
        "gen", "kutai-gcu-5k", 2, control="configure"
    )
    gateway = Gateway(rig, broker.url, tables, env={"RUST_LOG": "trace"})

    assert client.wait("marine/telemetry")["values"]["coolant_temperature"] == 99
    alarms = client.wait("marine/alarms")
    assert alarms["severity"] == "shutdown"
    assert [alarm["id"] for alarm in alarms["active"]] == ["ecu_high_coolant_temperature_shutdown"]
    telemetry = client.wait("gen/telemetry")
    assert telemetry["values"]["generator_voltage_l1_l2"] == 220.3
    assert telemetry["values"]["coolant_temperature"] == -32.1
    assert (telemetry["values"]["oil_pressure"], telemetry["quality"]["oil_pressure"]) == (None, "sensor_fault")

    # Each by its name, as RabbitMQ replays nothing to a wildcard.
    retained = ["marine/telemetry", "marine/alarms", "marine/info", "marine/availability", "bridge/status"]
    for topic in retained:
        client.wait(topic)
    late = Client(rig, broker.port, v5=isinstance(broker, Mosquitto), topic="genset2mqtt/marine/event")
    late.paho.subscribe([(f"genset2mqtt/{topic}", 1) for topic in retained])
    assert late.wait("marine/telemetry")["values"]["coolant_temperature"] == 99
    assert late.wait("marine/alarms") == alarms
    for topic in retained:
        late.wait(topic)
        assert late.on(topic)[0].retain
    assert late.on("marine/event") == []

    # pymodbus acknowledges the key, but its alarm stays, so the effect is never seen.
    assert client.ask("marine/command/reset")["status"] == "unconfirmed"
    sent = run("send", "--config", gateway.file, "gen", "battery_low_warning", "11")
    assert (sent.returncode, sent.stdout) == (0, "gen battery_low_warning: confirmed\n")
    assert line.writes() == ["01 05 00 05 FF 00 9C 3B", "02 06 00 56 00 0B 28 2E"]
    assert client.wait("gen/settings")["values"]["battery_low_warning"] == 11
    assert "01 05 00 05 FF 00 9C 3B" in gateway.log
    assert shortest_gap(line.requests()) >= 0.5

    assert gateway.stop() == 0
    client.wait("bridge/status", lambda status: status == "offline")


def test_one_field_of_a_packed_register_is_changed_on_a_fresh_read(rig, broker, client):
    line = Pymodbus(rig, slave(1, 112, {0: 2, 2: 220, 3: 220, 17: 0x0069, 18: 0x806E, 63: 0x8008}, bits={2}))
    Gateway(
        rig, broker.url, f'[buses.line]\nport = "{line.port}"\n' + device("g", "kutai-gc4k", 1, control="configure")
    )
    client.wait("g/settings")
    assert client.ask("g/set/battery_low_warning", "9")["status"] == "confirmed"
    assert client.ask("g/set/nominal_voltage", {"value": 400})["status"] == "confirmed"
    refused = client.ask("g/set/speed_high_shutdown_enabled", "OFF")
    assert refused["status"] == "rejected" and "may not both be off" in refused["reason"]
    assert [frame[:-6] for frame in line.writes()] == ["01 06 00 3F 80 09", "01 10 00 02 00 02 04 01 90 01 90"]


def test_the_documented_profile_of_another_make_reads_floats_and_writes_two_registers(rig, broker, client):
    high, low = struct.unpack(">HH", struct.pack(">f", 230.1))
    line = Pymodbus(rig, slave(1, 112, {100: 41}, {0: high, 1: low, 2: 0x7FC0}))
    profile = str(REPO / "config/example-profile.toml")
    Gateway(rig, broker.url, f'[buses.line]\nport = "{line.port}"\n' + device("g", profile, 1, control="configure"))
    telemetry = client.wait("g/telemetry")
    assert telemetry["values"]["generator_voltage_l1_n"] == 230.1
    assert (telemetry["values"]["generator_frequency"], telemetry["quality"]["generator_frequency"]) == (
        None,
        "no_data",
    )
    assert client.ask("g/set/power_limit", "12.5")["status"] == "confirmed"
    assert client.ask("g/set/crank_time", "4.15")["status"] == "rejected"
    assert client.ask("g/set/crank_time", "4.1")["status"] == "confirmed"
    assert client.ask("g/command/reset")["status"] == "accepted"
    assert [frame[3:-6] for frame in line.writes()] == [
        "10 00 66 00 02 04 41 48 00 00",
        "06 00 64 00 29",
        "10 00 6E 00 02 04 00 07 FF F8",
    ]


def test_every_transport_and_an_odd_baud_rate_carry_readings(rig, broker, client):
    sims = [
        Simulator(rig, "smartgen-hsc941", "--baud", 14400),
        Simulator(rig, "smartgen-hsc941", "--tcp", "127.0.0.1:0"),
        Simulator(rig, "smartgen-hsc941", "--modbus-tcp", "127.0.0.1:0"),
    ]
    tables = "".join(
        sim.bus(f"b{n}", 'baud = 14400\nparity = "even"\nstop_bits = 2')
        + device(f"g{n}", "smartgen-hsc941", 1, f"b{n}", control="operate")
        for n, sim in enumerate(sims)
    )
    Gateway(rig, broker.url, tables)
    for n, sim in enumerate(sims):
        assert client.wait(f"g{n}/telemetry")["values"]["battery_voltage"] == 25.4
        assert client.ask(f"g{n}/command/manual")["status"] == "confirmed"
        assert sim.writes() == ["05 00 04 FF FF"]


def test_all_models_share_one_line(rig, broker, client):
    sim = Simulator(rig, "--baud", 38400)
    Gateway(rig, broker.url, sim.config[sim.config.index("[buses") :])
    names = [line[9:-1] for line in sim.config.splitlines() if line.startswith("[devices")]
    assert len(names) == 17
    for name in names:
        telemetry = client.wait(f"{name}/telemetry", lambda t: "not_read" not in t["quality"].values())
        assert telemetry["values"]["running"] is False and telemetry["values"]["mode"] in ("auto", "remote")
        assert set(telemetry["values"]) == set(client.wait(f"{name}/info")["points"])
        assert client.wait(f"{name}/alarms")["severity"] == "none"
    until(lambda: client.wait(f"{names[5]}/info")["serial"] == "SIM000000006", "the identity")
    assert sim.writes() == [] and shortest_gap(sim.requests()) >= 0.5
