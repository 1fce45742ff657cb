"""A Deep Sea panel, played by pymodbus from the raw words of the public sources."""

from rig import Gateway, device, shortest_gap, until
from rig.slave import Pymodbus, slave

# A 7320 MKII in auto, with the stop and auto keys alone, and 100,000 s of running.
PANEL = {768: 1, 769: 32841, 770: 1, 771: 2, 772: 1, 1024: 0xFFFC, 1029: 254, 1798: 1, 1799: 0x86A0, 4096: 0xC000}
# A warning for the battery, a shutdown for overspeed, and an electrical trip for overcurrent.
ALARMS = {774: 0x1C00, 39426: 0x1311, 39427: 0x1121, 39430: 0x41F1}


def test_an_alarm_of_each_severity_and_a_key(rig, broker, client):
    line = Pymodbus(rig, slave(10, 39445, PANEL | ALARMS))
    Gateway(
        rig, broker.url, f'[buses.line]\nport = "{line.port}"\n' + device("g", "dse-gencomm", 10, control="operate")
    )
    alarms = client.wait("g/alarms", lambda now: now["complete"])
    assert {alarm["id"]: alarm["severity"] for alarm in alarms["active"]} == {
        "low_battery_voltage_warning": "warning",
        "overspeed_shutdown": "shutdown",
        "overcurrent_shutdown": "shutdown",
    }
    telemetry = client.wait("g/telemetry", lambda now: now["values"]["run_hours"])
    assert [telemetry["values"][key] for key in ["mode", "battery_voltage", "run_hours"]] == ["auto", 25.4, 27.78]
    assert telemetry["quality"]["oil_pressure"] == "sensor_fault"
    assert client.wait("g/info", lambda info: info["serial"])["serial"] == "65538"

    assert set(client.wait("g/info")["commands"]) == {"stop", "auto"}
    assert client.ask("g/command/start")["reason"].endswith("no start key, so nothing was sent; it has stop, auto")
    client.publish("g/command/stop", {"id": "stop"})
    assert [frame[:-6] for frame in until(line.writes)] == ["0A 10 10 08 00 02 04 8B 74 74 8B"]
    line.set(10, 772, 0)
    assert client.wait("g/result", lambda result: result["id"] == "stop")["status"] == "confirmed"
    assert len(client.events("g", "alarm_raised")) == 3 and shortest_gap(line.requests()) >= 0.5
