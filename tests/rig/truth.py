"""Holds what a gateway published of one device to the simulator's own record of it."""

import bisect
import collections
import itertools
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from .gateway import Request

# A reply is in the gateway's hands this long after its request at the latest.
REPLY = 0.7
# How far a record's times may be from the engine's own, unless lost replies left its state unread for longer.
RESOLUTION = 12
STARTED = {"preheat", "cranking", "crank_rest", "safety_delay", "warming_up", "running"}


def seconds_of(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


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
        for name, value in values:
            if not any(each.get(name) == value for each in window):
                wrong += 1
                print("False:", name, value, "at", message["ts"], {each.get(name) for each in window})
    return total, wrong


def false_edges(record: list[Request], edges: list[dict[str, Any]]) -> int:
    def was_so(edge: dict[str, Any]) -> bool:
        near = (request for request in record if 0 <= seconds_of(edge["ts"]) - request.t <= REPLY)
        return any((edge["alarm"] in request.alarms) == (edge["type"] == "alarm_raised") for request in near)

    return sum(not was_so(edge) for edge in edges)


def missed_edges(record: list[Request], edges: list[dict[str, Any]], alarms: list[str]) -> int:
    """States that three clean reads in a row showed and no event did, and edges that do not alternate."""
    reads_alarms = ("03 00 00 00 1F", "03 00 00 00 2F") if record[0].request.endswith("1F") else (record[0].request,)
    clean = [request for request in record if request.fault is None and request.request in reads_alarms]
    missed = 0
    for alarm in alarms:
        own = [edge for edge in edges if edge["alarm"] == alarm]
        missed += sum((edge["type"] == "alarm_raised") != (at % 2 == 0) for at, edge in enumerate(own))
        for active, reads in itertools.groupby(clean, lambda request: alarm in request.alarms):  # noqa: B023
            times = [request.t for request in reads]
            told = [seconds_of(edge["ts"]) for edge in own]
            missed += len(times) >= 3 and not any(bisect.bisect(told, at + REPLY) % 2 == active for at in times)
    return missed


@dataclass
class Run:
    outcome: str | None
    started: float
    ended: float
    incomplete: bool = False

    def touches(self, other: "Run") -> bool:
        return self.started < other.ended + RESOLUTION and other.started < self.ended + RESOLUTION

    def tells(self, true: "Run", record: list[Request]) -> bool:
        """A record that admits to a gap need only lie within the truth."""
        start, end = (max(at + RESOLUTION, read_again(record, at)) for at in (true.started, true.ended))
        if self.incomplete:
            return (
                self.outcome in (true.outcome, None) and true.started - RESOLUTION < self.started and self.ended < end
            )
        is_on_time = true.started - RESOLUTION < self.started < start and true.ended - RESOLUTION < self.ended < end
        return self.outcome == true.outcome and is_on_time


def read_again(record: list[Request], after: float) -> float:
    """When each block that is polled often has next been read cleanly. Blocks are told by where they begin."""
    times = collections.defaultdict[str, list[float]](list)
    for request in record:
        if request.fault is None and not request.is_write:
            times[request.request[:8]].append(request.t)
    often = [each for each in times.values() if len(each) > (record[-1].t - record[0].t) / (2 * RESOLUTION)]
    return max((next((at for at in each if at > after), after) for each in often), default=after) + REPLY


def judge_runs(record: list[Request], events: list[dict[str, Any]]) -> tuple[list[Run], int, int, int]:
    """The records, and those that tell of no run of the engine's. Then runs of some length with no record:
    those that were watched, and those of under a minute that came with a restart or the loss of the device."""
    true = [
        Run(run["outcome"], request.t - run["started"], request.t - run["ended"])
        for request in record
        for run in request.engine["runs"]
    ]
    told = [
        Run(event["outcome"], seconds_of(event["started"]), seconds_of(event["ended"]), event["incomplete"])
        for event in events
        if event["type"] in ("run_ended", "start_failed")
    ]
    untold, false = list(true), 0
    for run in told:
        match = next((each for each in untold if run.tells(each, record)), None)
        untold = [each for each in untold if each is not match]
        if match is None:
            false += 1
            print("False:", run, [each for each in true if each.touches(run)])
    breaks = [seconds_of(event["ts"]) for event in events if event["type"] in ("online", "offline")]
    missed, hidden = 0, 0
    for run in (run for run in untold if run.ended - run.started > RESOLUTION):
        if run.ended - run.started < 60 and any(run.touches(Run(None, at, at)) for at in breaks):
            hidden += 1
        else:
            missed += 1
            print("Missed:", run, [each for each in told if each.touches(run)])
    return told, false, missed, hidden


def has_effect(key: str, engine: dict[str, Any]) -> bool:
    if key == "start":
        return engine["phase"] in STARTED
    if key == "stop":
        return engine["phase"] not in STARTED and engine["mode"] in ("off", "remote")
    return bool(engine["mode"] == key)


def is_false_result(record: list[Request], key: str, frame: str, asked: float, result: dict[str, Any]) -> bool:
    """Requests to one device are further apart than a write may wait, so a write belongs to the last of them."""
    write = next((request for request in record if request.request == frame and 0 <= request.t - asked <= 5.1), None)
    if write is None or result["status"] == "rejected":
        return write is not None or result["status"] not in ("rejected", "unconfirmed")
    after = (request for request in record if write.t < request.t <= seconds_of(result["ts"]))
    return result["status"] == "confirmed" and not any(has_effect(key, request.engine) for request in after)


def unrequested_writes(record: list[Request], asked: list[tuple[float, str]]) -> int:
    """Each write uses up one request for its frame of the five seconds before it."""
    spare, unrequested = list(asked), 0
    for write in (request for request in record if request.is_write):
        cause = next((each for each in spare if 0 <= write.t - each[0] <= 5.1 and write.request == each[1]), None)
        spare = [each for each in spare if each != cause]
        unrequested += cause is None
    return unrequested
