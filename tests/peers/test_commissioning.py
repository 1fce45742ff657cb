"""scan, read and history, as an installer uses them."""

import contextlib
import csv
import json
import os
import socket
import struct
import threading

from rig import Gateway, Simulator, device, run, shortest_gap, until
from rig.gateway import BINARY
from rig.slave import Pymodbus, slave

MIXED = {3: "smartgen-fpc915", 4: "smartgen-fpc615", 9: "smartgen-hsc941", 10: "smartgen-hmc4300", 11: "kutai-gc4k"}
MIXED |= {12: "kutai-gc4k-e", 20: "kutai-gcu-5k", 21: "kutai-btb-ats-24ag", 32: "kutai-btb-ats-standard"}
MIXED |= {5: "dse-gencomm", 6: "smartgen-hgm6100n", 7: "smartgen-hgm4000n", 8: "datakom-d500"}


def test_a_scan_of_mixed_models_gives_a_config_that_runs_unedited(rig, broker, client):
    sim = Simulator(rig, *[f"{profile}@{address}" for address, profile in MIXED.items()], "--baud", 38400, "--echo")
    scan = run("scan", "--port", sim.port, "--mqtt", broker.url)
    assert scan.returncode == 0 and "echo = true" in scan.stderr and "control =" not in scan.stdout
    config = rig.path("found.toml")
    config.write_text(scan.stdout)
    assert run("check", "--config", config).returncode == 0
    rig.start([*BINARY, "run", "--config", config], env={**os.environ, "GENSET2MQTT_STATE_DIR": str(rig.path("state"))})
    until(lambda: len({m.topic for m in client.messages if m.topic.endswith("/telemetry")}) == len(MIXED))
    assert {m.data["address"]: m.data["profile"] for m in client.messages if m.topic.endswith("/info")} == MIXED
    assert sim.writes() == [] and shortest_gap(sim.requests()) >= 0.5


def test_a_scan_tells_models_apart_on_someone_elses_slaves(rig):
    # Each is in auto or remote, with a battery of 25.4 V. The HGMs' maps go further than their profiles say.
    marine, pump = slave(1, 75, {0: 1 << 9, 30: 254}), slave(2, 306, {0: 1 << 9, 142: 254})
    hgms = [slave(5, 115, {24: 254, 30: 32766}, bits={41}), slave(6, 115, {24: 254}, bits={41})]
    coded = [slave(3, 2000, {768: 1}), slave(4, 11_700, {10609: 0xD512})]
    line = Pymodbus(rig, marine, pump, *hgms, *coded, slave(7, 300, {}))
    scan = run("scan", "--port", line.port, "--baud", 9600, "--addresses", "1-7")
    assert scan.stdout.count("UNSURE") == 3 and "address 7 answers at 9600 8N1, but is not identified" in scan.stderr
    assert [row for row in scan.stdout.splitlines() if row.startswith("profile")] == [
        'profile = "smartgen-hmc4300"',
        'profile = "smartgen-fpc915"',
        'profile = "dse-gencomm"',
        'profile = "datakom-d500"',
        'profile = "smartgen-hgm4000n"',
        'profile = "smartgen-hgm6100n"',
    ]


def test_a_scan_dials_again_when_a_slave_hangs_up_on_a_function_that_it_lacks(rig):
    listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))

    def answer(request):
        function, first, count = struct.unpack(">BHH", request[7:12])
        if function != 3 or first // 256 != 3:
            pdu = bytes([function | 0x80, 2])
        else:
            pdu = bytes([3, count * 2]) + b"".join(int(at == 768).to_bytes(2) for at in range(first, first + count))
        return request[:4] + (len(pdu) + 1).to_bytes(2) + request[6:7] + pdu

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as peer:
                    while (request := peer.recv(260)) and request[7] != 0x11:
                        peer.sendall(answer(request))

    threading.Thread(target=serve, daemon=True).start()
    scan = run("scan", "--port", f"tcp://127.0.0.1:{listener.getsockname()[1]}", "--addresses", "1")
    assert 'profile = "dse-gencomm"' in scan.stdout, scan.stderr


def test_scan_and_read_refuse_a_port_that_the_daemon_holds(rig, broker, client):
    for name, options in [("a", []), ("b", ["--tcp", "127.0.0.1:0"])]:
        sim = Simulator(rig, "smartgen-hmc4300", *options)
        Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1), f'base_topic = "{name}"')
        client.wait(f"{name}/g/telemetry")
        for command in [["scan"], ["read", "--profile", "smartgen-hmc4300", "--address", 1]]:
            refused = run(*command, "--port", sim.port)
            assert refused.returncode == 1 and "in use" in refused.stderr


def test_silence_a_shared_address_and_another_master_are_diagnosed(rig):
    # No model leaves its factory at 4800 baud, so a plain scan does not try it.
    sim = Simulator(rig, "smartgen-hmc4300@1", "smartgen-hsc941@2", "smartgen-fpc915@2", "--baud", 4800)
    silent = run("scan", "--port", sim.port, "--addresses", "1-2")
    assert (
        (silent.returncode, silent.stdout) == (1, "") and "polarity" in silent.stderr and "--baud all" in silent.stderr
    )
    shared = run("scan", "--port", sim.port, "--addresses", "1-2", "--baud", 4800)
    assert "address 2 at 4800 8N1: two slaves" in shared.stderr and "smartgen-hmc4300" in shared.stdout

    master, terminal = os.openpty()
    done = threading.Event()

    def poll():
        while not done.wait(0.2):
            os.write(master, bytes.fromhex("01 03 00 16 00 01 65 CE"))

    threading.Thread(target=poll, daemon=True).start()
    rig.callback(done.set)
    assert "another master is polling" in run("scan", "--port", os.ttyname(terminal)).stderr


def test_a_raw_reading_replays_as_the_same_reading(rig):
    sim = Simulator(rig, "kutai-gcu-5k@7")
    sim.tell("alarm 7 ecu_oil_pressure_shutdown on", "set 7 coolant_temperature -32.1")
    read = ["read", "--profile", "kutai-gcu-5k", "--address", 7, "--port"]
    table, as_json = run(*read, sim.port, "--raw").stdout, run(*read, sim.port, "--raw", "--json").stdout
    assert "-32.1 °C" in table and "ecu_oil_pressure_shutdown" in table
    for text in [table, as_json]:
        capture = rig.path("capture")
        capture.write_text(text)
        again, first = (
            json.loads(run(*read, Simulator(rig, "--replay", capture).port, "--json").stdout),
            json.loads(as_json),
        )
        for reading in (again, first):
            del reading["values"]["controller_clock"], reading["values"]["controller_weekday"]
        assert (again["values"], again["identity"], again["settings"]["values"]) == (
            first["values"],
            first["identity"],
            first["settings"]["values"],
        )
    absent = run("read", "--profile", "kutai-gcu-5k", "--address", 8, "--port", sim.port)
    assert absent.returncode == 1 and "no reply at address 8" in absent.stderr


def test_history_lists_a_run_while_the_daemon_runs_and_its_csv_holds_no_formula(site, client):
    _, gateway = site("smartgen-hsc941", control="operate")
    client.ask("g/command/start", {"id": "=cmd|'/c calc'!A1"})
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["active_power"] > 0)
    client.ask("g/command/stop")
    ended = client.event("g", "run_ended")
    history = ["history", "--config", gateway.file]
    assert "cranking 19.8 V" in run(*history).stdout
    [row] = csv.DictReader(run(*history, "--runs", "--csv", "--since", "1h").stdout.splitlines())
    assert (row["type"], row["command"], row["request_id"]) == ("run_ended", "start", "'=cmd|'/c calc'!A1")
    assert float(row["duration"]) == ended["duration"] > 3 and float(row["peak_power"]) > 80
    assert run(*history, "--until", "2020-01-01").stdout == ""
    assert "nearest is `g`" in run(*history, "--device", "gg").stderr
