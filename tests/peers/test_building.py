"""BACnet with bacpypes3, Modbus TCP with mbpoll, and metrics with Prometheus's own parser."""

import asyncio
import csv
import socket
import subprocess
import urllib.request

import psutil
import pytest
from bacpypes3.apdu import ErrorRejectAbortNack
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import Address, IPv4Address
from bacpypes3.primitivedata import ObjectIdentifier
from prometheus_client.parser import text_string_to_metric_families

from rig import device, free_port, run, shortest_gap, until
from rig.greedy import crowd


def points(gateway):
    return {
        row["id"]: row
        for row in csv.DictReader(run("points", "--config", gateway.file).stdout.splitlines())
        if row["device"] == "g"
    }


def bacnet_client():
    return NormalApplication(
        DeviceObject(objectIdentifier="device,9", objectName="test"), IPv4Address(f"127.0.0.1/32:{free_port()}")
    )


def test_bacpypes_finds_reads_and_subscribes_and_sees_a_fault_when_the_slave_dies(site, client):
    port = free_port()
    tables = f"[bacnet]\nlisten = {port}\ndevice_id = 485001\n"
    sim, gateway = site(tables=tables, control="operate")
    sim.tell("poke 1 holding 22 99", "poke 1 holding 23 32766")
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["oil_temperature"] is None)
    objects = {
        name: ObjectIdentifier(row["bacnet_object"]) for name, row in points(gateway).items() if row["bacnet_object"]
    }
    bound = {each.laddr.ip for each in psutil.Process(gateway.process.pid).net_connections("udp")}
    assert "127.0.0.1" in bound and "0.0.0.0" not in bound
    server, own = Address(f"127.0.0.1:{port}"), ObjectIdentifier("device,485001")

    async def main():
        app = bacnet_client()

        async def read(name, *properties):
            found = await app.read_property_multiple(server, [objects[name], list(properties)])
            return [value for *_, value in found]

        assert [each.iAmDeviceIdentifier for each in await app.who_is(address=server)] == [own]
        count = await app.read_property(server, own, "object-list", 0)
        listed = [await app.read_property(server, own, "object-list", index + 1) for index in range(count)]
        assert listed == [own, *objects.values()] == list(await app.read_property(server, own, "object-list"))
        name, value, units, reliability = await read(
            "coolant_temperature", "object-name", "present-value", "units", "reliability"
        )
        assert (name, value, str(units), str(reliability)) == (
            "g.coolant_temperature",
            99,
            "degrees-celsius",
            "no-fault-detected",
        )
        state, texts = await read("engine_state", "present-value", "state-text")
        assert texts[state - 1] == "Standby" and len(await read("running", "all")) >= 10
        flags, reliability = await read("oil_temperature", "status-flags", "reliability")
        assert (list(flags), str(reliability)) == ([0, 1, 0, 0], "unreliable-other")
        for target, name, value in [
            (objects["running"], "present-value", "active"),
            (objects["running"], "out-of-service", True),
            (own, "description", "x"),
        ]:
            with pytest.raises(ErrorRejectAbortNack, match="denied"):
                await app.write_property(server, target, name, value)

        async with app.change_of_value(server, objects["overspeed_shutdown"], lifetime=120) as notices:

            async def notice(wanted, test):
                while True:
                    name, value = await notices.get_value()
                    if str(name) == wanted and test(value):
                        return

            await notice("present-value", lambda value: str(value) == "inactive")
            sim.tell("alarm 1 overspeed_shutdown on")
            await notice("present-value", lambda value: str(value) == "active")
            sim.tell("silence 1 on")
            await notice("status-flags", lambda flags: flags[1])
        assert [str(each) for each in await read("overspeed_shutdown", "present-value", "reliability")] == [
            "active",
            "communication-failure",
        ]
        assert str((await read("coolant_temperature", "reliability"))[0]) == "communication-failure"

        gateway.configure(
            sim.bus() + device("first", "smartgen-fpc915", 2) + device("g", "smartgen-hmc4300", 1) + tables
        )
        gateway.reload()
        await asyncio.sleep(1)
        assert await app.read_property(server, own, "object-list", 0) > count
        assert await read("coolant_temperature", "object-name") == ["g.coolant_temperature"]
        app.close()

    asyncio.run(asyncio.wait_for(main(), 90))
    assert sim.writes() == []


def mbpoll(port, *arguments):
    done = subprocess.run(
        ["mbpoll", "-m", "tcp", "-p", str(port), "-0", "-1", "-o", "5", *map(str, arguments)],
        capture_output=True,
        text=True,
    )
    return done.stdout + done.stderr


def test_mbpoll_reads_the_manuals_register_and_gets_0b_when_the_slave_dies(site, client):
    port = free_port()
    sim, gateway = site(tables=f"[modbus_server]\nlisten = {port}", control="operate", unit_id=17)
    sim.tell("poke 1 holding 22 99")
    row = points(gateway)["coolant_temperature"]
    assert [row[key] for key in ["unit", "mqtt_topic", "modbus_unit", "modbus_address", "scale"]] == [
        "°C",
        "genset2mqtt/g/telemetry",
        "17",
        "22",
        "1",
    ]
    until(lambda: "[22]: \t99" in mbpoll(port, "-a", 17, "-r", 22, "127.0.0.1"))
    assert "Gateway path unavailable" in mbpoll(port, "-a", 1, "-r", 22, "127.0.0.1")
    assert "Illegal data address" in mbpoll(port, "-a", 17, "-r", 75, "127.0.0.1")
    assert "Illegal function" in mbpoll(port, "-a", 17, "-t", 0, "-r", 0, "127.0.0.1", 1)
    sim.tell("silence 1 on")
    client.wait("g/availability", lambda state: state == "offline")
    assert "Target device failed to respond" in mbpoll(port, "-a", 17, "-r", 22, "127.0.0.1")
    assert sim.writes() == []


def test_the_modbus_server_checks_quantities_and_limits_its_clients(site):
    port = free_port()
    site(
        "kutai-gc4k",
        tables=f'[modbus_server]\nlisten = {port}\nmax_connections = 2\nidle_timeout = "3s"\n'
        'clients = ["127.0.0.0/31"]',
    )

    def connect(source="127.0.0.1"):
        return socket.create_connection(("127.0.0.1", port), 20, (source, 0))

    assert connect("127.0.0.2").recv(1) == b""
    first, second = connect(), connect()
    assert connect().recv(1) == b""
    for request, reply in [
        ("01 0000 0005", "01 01 02"),
        ("02 0000 0004", "02 01 03"),
        ("04 0010 0001", "04 02 00fe"),
        ("03 0000 0000", "83 03"),
        ("03 0000 007e", "83 03"),
        ("01 0000 07d1", "81 03"),
        ("05 0000 ffff", "85 01"),
        ("0f 0000 ffff 01 00", "8f 01"),
    ]:
        pdu = bytes.fromhex(request)
        first.sendall(bytes([0, 9, 0, 0, 0, len(pdu) + 1, 1]) + pdu)
        assert first.recv(300)[7:] == bytes.fromhex(reply)
    assert second.recv(1) == b""


def metrics(port):
    text = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    families = list(text_string_to_metric_families(text))
    assert all(family.type in ("gauge", "counter") and family.documentation for family in families)
    return {
        (s.name[12:], *sorted(set(s.labels.values()) - {"g"})): s.value for family in families for s in family.samples
    }


def test_metrics_parse_and_what_is_unknown_is_absent(site, client):
    port, label = free_port(), 'a "b" \\ c'
    sim, _ = site("kutai-gcu-5k", tables=f"[http]\nlisten = {port}", label=label)
    sim.tell("poke 1 input 17 0xFFFF", "poke 1 input 18 805", "alarm 1 overspeed_warning on")
    client.wait("g/alarms", lambda alarms: alarms["active"])
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["fuel_level"] is None)
    found = metrics(port)
    assert (found["reading_oil_pressure_pascals",], found["reading_run_seconds_total",]) == (555_000, 412.5 * 3600)
    assert (
        found["device_up",] == found["reading_mode", "auto"] == found["device_info", label, "kutai-gcu-5k", "line"] == 1
    )
    assert ("reading_fuel_level_ratio",) not in found and found["alarm_active", "overspeed_shutdown", "shutdown"] == 0
    sim.tell("silence 1 on")
    client.wait("g/availability", lambda state: state == "offline")
    found = metrics(port)
    assert [key for key in found if key[0].startswith(("reading", "alarm"))] == [
        ("alarm_active", "overspeed_warning", "warning")
    ]
    assert (
        found["device_up",] == 0
        and found["device_poll_age_seconds",] > 1
        and found["bus_errors_total", "line", "timeout"] == 3
    )


def test_fifty_greedy_clients_add_no_request_and_hold_back_no_alarm(site, client):
    """The benchmark measures the latency under the same crowd."""
    ports = {"http": free_port(), "modbus": free_port(), "bacnet": free_port()}
    tables = "[http]\nlisten = {http}\n[modbus_server]\nlisten = {modbus}\n[bacnet]\nlisten = {bacnet}".format(**ports)
    sim, gateway = site(tables=tables)
    usual = {request.request for request in sim.requests()}
    threads = crowd(ports, 12)
    for count in range(1, 5):
        sim.tell(f"alarm 1 input_{count}_warning on")
        client.event("g", "alarm_raised", count)
    for thread in threads:
        thread.join()
    assert {request.request for request in sim.requests()} == usual and shortest_gap(sim.requests()) >= 0.5
    assert metrics(ports["http"])["bus_errors_total", "line", "timeout"] == 0
    assert "[22]" in mbpoll(ports["modbus"], "-r", 22, "127.0.0.1")

    async def name():
        app = bacnet_client()
        return await app.read_property(
            Address(f"127.0.0.1:{ports['bacnet']}"), ObjectIdentifier("analog-input,10007"), "object-name"
        )

    assert asyncio.run(name()) == "g.engine_speed" and len(gateway.log.splitlines()) < 20
