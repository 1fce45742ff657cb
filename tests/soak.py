"""Runs eight devices through a bad line, a failing broker and kills, and holds what was published to what happened.

docs/reliability.md has the method and the current figures. It exits 1 if any promise was broken.
"""

import argparse
import bisect
import collections
import itertools
import json
import random
import signal
import sys
import time
from datetime import datetime
from typing import Any

from rig import Client, Gateway, Mosquitto, Request, Rig, Simulator, device, run, shortest_gap, until

PROFILES = ["smartgen-fpc915", "smartgen-hmc4300", "smartgen-hsc941", "kutai-gcu-5k"] * 2
ADDRESSES = range(1, len(PROFILES) + 1)
FAULTS = ["lost=0.025", "late=0.025", "crc=0.02", "short=0.015", "foreign=0.015", "stray=0.05", "pieces=0.05"]
ALARMS = ["low_battery_voltage_warning", "high_battery_voltage_warning", "fail_to_start_shutdown"]
# The request that each model's harmless command makes.
KEYS = {"smartgen-fpc915": "mute", "smartgen-hmc4300": "mute", "smartgen-hsc941": "manual", "kutai-gcu-5k": "auto"}
FRAMES = {"mute": "05 00 0C FF 00", "manual": "05 00 04 FF FF", "auto": "05 00 01 FF 00"}
# A reply is in the gateway's hands this long after its request at the latest.
REPLY = 0.7
MOST_GROWTH_KIB = 768


def seconds_of(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


class Soak:
    def __init__(self, rig: Rig, seed: int) -> None:
        self.chance = random.Random(seed)
        self.broker = Mosquitto(
            rig, f"allow_anonymous true\nmax_queued_messages 0\npersistence true\npersistence_location {rig.folder}/"
        )
        self.client = Client(rig, self.broker.port, topic="genset2mqtt/#", lasting=True)
        self.sim = Simulator(
            rig, *PROFILES, "--seed", seed, *itertools.chain(*[("--fault", fault) for fault in FAULTS])
        )
        devices = "".join(device(f"d{n}", PROFILES[n - 1], n, control="operate", interval="2s") for n in ADDRESSES)
        self.client.publish("d1/command/start", "PRESS", retain=True)
        self.gateway = Gateway(rig, self.broker.url, self.sim.bus(extra="baud = 9600") + devices)
        self.asked: list[tuple[float, int]] = []
        self.done = collections.Counter[str]()
        self.memory: list[int] = []

    def act(self, what: str) -> None:
        self.done[what] += 1
        n = self.chance.choice(ADDRESSES)
        match what:
            case "alarm":
                alarm = self.chance.choice(ALARMS[:2] if PROFILES[n - 1] == "smartgen-hmc4300" else ALARMS)
                self.sim.tell(f"alarm {n} {alarm} {self.chance.choice(['on', 'off'])}")
            case "panel":
                self.sim.tell(f"press {n} {self.chance.choice(['start', 'stop'])}")
            case "command" if self.client.paho.is_connected():
                self.asked.append((time.time(), n))
                # At QoS 0, as this client would otherwise send it again after an outage.
                self.client.paho.publish(
                    f"genset2mqtt/d{n}/command/{KEYS[PROFILES[n - 1]]}", json.dumps({"id": len(self.asked)})
                )
            case "unplug" | "plug":
                self.sim.tell(what)
            case "stop broker":
                self.broker.stop()
            case "start broker":
                self.broker.start()
            case "kill":
                self.gateway.stop(signal.SIGKILL)
                self.gateway.start()
            case "measure":
                self.memory.append(self.gateway.kib("RssAnon"))

    def play(self, length: float) -> None:
        """Kills come only in the first half, so that one process lives long enough to show a leak."""
        script = [
            (self.chance.uniform(5, length), what)
            for what, every in [("alarm", 1), ("panel", 6), ("command", 4)]
            for _ in range(int(length / every))
        ]
        rounds = max(2, int(length / 100))
        for start in (length * at / rounds for at in range(rounds)):
            for off, on, longest in [("unplug", "plug", 6), ("stop broker", "start broker", length / rounds / 3)]:
                at = start + self.chance.uniform(5, length / rounds / 2)
                script += [(at, off), (at + self.chance.uniform(1, longest), on)]
            script.append((self.chance.uniform(5, length / 2), "kill"))
        script += [(length * 0.7, "measure"), (length, "measure")]
        began = time.monotonic()
        for at, what in sorted(script):
            time.sleep(max(0, began + at - time.monotonic()))
            self.act(what)
        self.sim.tell(*[f"fault {fault.split('=')[0]}=0" for fault in FAULTS])
        self.sim.polls(80)
        self.gateway.stop()
        self.journal = [
            json.loads(line) for line in run("history", "--config", self.gateway.file, "--json").stdout.splitlines()
        ]
        until(lambda: self.client.wait("bridge/status") == "offline", "the last messages", 60)


def false_values(record: list[Request], telemetry: list[Any]) -> tuple[int, int]:
    """Counts the values published, and those that the device did not hold at any request in their stated time."""
    times, held, now = [request.t for request in record], list[dict[str, Any]](), dict[str, Any]()
    for request in record:
        now = now | request.values
        held.append(now)
    wrong, total = 0, 0
    for message in telemetry:
        window = held[
            bisect.bisect(times, seconds_of(message["oldest"]) - REPLY) : bisect.bisect(
                times, seconds_of(message["ts"])
            )
        ]
        # A derived value may rest on two reads, so only what a register holds is compared.
        values = [
            (name, value)
            for name, value in message["values"].items()
            if value is not None and name not in ("running", "mode", "engine_state")
        ]
        total += len(values)
        wrong += sum(not any(each.get(name) == value for each in window) for name, value in values)
    return total, wrong


def false_edges(record: list[Request], edges: list[dict[str, Any]]) -> int:
    def was_so(edge: dict[str, Any]) -> bool:
        near = (request for request in record if 0 <= seconds_of(edge["ts"]) - request.t <= REPLY)
        return any((edge["alarm"] in request.alarms) == (edge["type"] == "alarm_raised") for request in near)

    return sum(not was_so(edge) for edge in edges)


def missed_edges(record: list[Request], edges: list[dict[str, Any]]) -> int:
    """States that three clean reads in a row showed and no event did, and edges that do not alternate."""
    reads_alarms = ("03 00 00 00 1F", "03 00 00 00 2F") if record[0].request.endswith("1F") else (record[0].request,)
    clean = [request for request in record if request.fault is None and request.request in reads_alarms]
    missed = 0
    for alarm in ALARMS:
        own = [edge for edge in edges if edge["alarm"] == alarm]
        missed += sum((edge["type"] == "alarm_raised") != (at % 2 == 0) for at, edge in enumerate(own))
        for active, reads in itertools.groupby(clean, lambda request: alarm in request.alarms):  # noqa: B023
            times = [request.t for request in reads]
            told = [seconds_of(edge["ts"]) for edge in own]
            missed += len(times) >= 3 and not any(bisect.bisect(told, at + REPLY) % 2 == active for at in times)
    return missed


def unrequested_writes(record: list[Request], asked: list[float], frame: str) -> int:
    """Each write uses up one request of the five seconds before it."""
    spare, unrequested = list(asked), 0
    for write in (request for request in record if request.is_write):
        cause = next((at for at in spare if 0 <= write.t - at <= 5.1 and write.request == frame), None)
        spare = [at for at in spare if at != cause]
        unrequested += cause is None
    return unrequested


def judge(soak: Soak) -> tuple[dict[str, object], dict[str, int]]:
    requests, seen = soak.sim.requests(), collections.Counter[str]()
    broken = collections.Counter[str]()
    for n in ADDRESSES:
        record, events = [request for request in requests if request.address == n], soak.client.events(f"d{n}")
        edges = [event for event in events if event["type"].startswith("alarm_")]
        total, wrong = false_values(record, [message.data for message in soak.client.on(f"d{n}/telemetry")])
        recorded = [event for event in soak.journal if event["device"] == f"d{n}"]
        seen.update(
            {
                "values": total,
                "edges": len(edges),
                "events": len(recorded),
                "repeats": len(soak.client.on(f"d{n}/event")) - len(events),
            }
        )
        broken["Values that the device did not hold at their time"] += wrong
        broken["False alarm edges"] += false_edges(record, edges)
        broken["Alarm edges missed"] += missed_edges(record, edges)
        broken["Recorded events missing, changed or out of order"] += sum(
            a != b for a, b in itertools.zip_longest(recorded, events)
        )
        frame = FRAMES[KEYS[PROFILES[n - 1]]]
        broken["Unrequested or late writes"] += unrequested_writes(
            record, [at for at, own in soak.asked if own == n], frame
        )
    spoilt = sum(request.fault not in (None, "stray", "pieces") for request in requests)
    broken["Pacing breaches"] = int(shortest_gap(requests) < 0.5)
    broken["Memory growth past the limit"] = int(soak.memory[1] - soak.memory[0] > MOST_GROWTH_KIB)
    broken["Kinds of traffic that never occurred"] = [
        seen["values"],
        seen["edges"],
        spoilt,
        len(soak.sim.writes()),
    ].count(0)
    figures = {
        "Requests, and replies damaged, late or lost": f"{len(requests)}, {spoilt}",
        "Replugs, broker outages, kills": f"{soak.done['unplug']}, {soak.done['stop broker']}, {soak.done['kill']}",
        "Values checked": seen["values"],
        "Events recorded, of which alarm edges; repeats delivered": "{events}, {edges}; {repeats}".format_map(seen),
        "Commands sent, and written": f"{len(soak.asked)}, {len(soak.sim.writes())}",
        "Shortest gap between requests to a slave": f"{shortest_gap(requests):.3f} s",
        "Private memory at 70% of the run, and at its end": "{} KiB, {} KiB".format(*soak.memory),
    }
    return figures, broken


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not 1 <= arguments.minutes <= 240:
        parser.error("--minutes runs from 1 to 240")
    with Rig() as rig:
        soak = Soak(rig, arguments.seed)
        soak.play(arguments.minutes * 60)
        figures, broken = judge(soak)
    print("| | |\n|---|---|", *(f"| {name} | {figure} |" for name, figure in {**figures, **broken}.items()), sep="\n")
    return int(any(broken.values()))


if __name__ == "__main__":
    sys.exit(main())
