"""Times the migration, the report and the page's list of runs on a journal of ten years.

docs/performance.md has the method and the current figures.
"""

import json
import sqlite3
import statistics
import time
import urllib.request
from collections.abc import Callable

from rig import Client, Gateway, Mosquitto, Rig, Simulator, device, free_port, run
from rig.journal import write_format_1

EVENTS, WEEKS = 2_000_000, 520
SERIES = [
    "active_power",
    "engine_speed",
    "generator_frequency",
    "oil_pressure",
    "coolant_temperature",
    "battery_voltage",
]


def median(work: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main() -> None:
    with Rig() as rig:
        broker, sim, port = Mosquitto(rig), Simulator(rig, "smartgen-hsc941"), free_port()
        client = Client(rig, broker.port)
        tables = (
            device("g", "smartgen-hsc941", 1, rated_power=160) + 'routine_test = {standard = "nfpa110", every = "7d"}'
        )
        gateway = Gateway(rig, broker.url, f"{sim.bus()}{tables}\n[http]\nlisten = {port}", top="max_events = 3000000")
        client.wait("bridge/status")
        gateway.stop()
        gateway.state.rename(rig.path("empty"))
        write_format_1(gateway.state, EVENTS, WEEKS)
        began = time.perf_counter()
        gateway.start()
        client.wait("bridge/status", lambda status: status == "online", seconds=300)
        migration = time.perf_counter() - began

        # Format 1 had neither a trace nor a test, so each run is given both, at their full size.
        trace = {"step": 32, "series": {name: [50.5 + at % 7 for at in range(59)] for name in SERIES}}
        with sqlite3.connect(gateway.state / "journal.db") as db:
            test = """json_set(json, '$.test', json('{"passed": true, "reasons": []}'))"""
            db.execute(f"UPDATE records SET trace = ?, json = {test}", [json.dumps(trace)])
        report = run("report", "--config", gateway.file).stdout
        assert report.count('class="run"') == WEEKS

        def get(part: str) -> None:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/devices/g/{part}") as response:
                assert len(json.load(response)) == 50

        print("| | |\n|---|---|")
        seconds = median(lambda: run("report", "--config", gateway.file))
        print(f"| `report`, of {len(report) / 1e6:.1f} MB | {seconds:.2f} s |")
        print(f"| The page's list of runs | {1000 * median(lambda: get('runs')):.1f} ms |")
        print(f"| The page's list of events | {1000 * median(lambda: get('events')):.1f} ms |")
        print(f"| The first start, which migrates it from format 1 | {migration:.1f} s |")


if __name__ == "__main__":
    main()
