"""Rewrites .cargo/hot-code.txt: patterns for the functions that a gateway with only MQTT runs. It needs valgrind.

The linker keeps those functions together, so that the rest of the binary is never paged in. Those of plain polling
come first, before a blank line. A stale list costs only memory and a little CPU. Run this before a release.
"""

import collections
import os
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmark import Line, flip, warnings
from rig import REPO, Client, Gateway, Mosquitto, Rig, Simulator, device

MODELS = ["smartgen-fpc915", "smartgen-fpc915", "smartgen-hsc941", "kutai-gcu-5k", "kutai-btb-ats-nfpa"]
# The unused bytes that one pattern may take in. More makes the list shorter, and the resident code larger.
SLACK = 200
# Identical small functions are merged under one of their names, and another build may choose another. So a family of
# small ones is taken whole; and our own code loosely, as it changes most.
SMALL, SLACK_IF_SMALL, SLACK_IF_OURS = 280, 2000, 800
# In a v0 symbol: a crate's hash or a back-reference, which both vary between builds; an index; a name's length.
TOKEN = re.compile(r"(?P<varies>Cs|B)[0-9A-Za-z]*_|[sLG][0-9A-Za-z]*_|(?P<length>[1-9][0-9]*)_?|.")
INSTANTIATED_IN = re.compile(r"(?<=\w{20})(Cs[0-9A-Za-z]+_[0-9]+[a-z][a-z0-9_]*|B[0-9A-Za-z]*_)(\.[0-9]+)?$")
# A symbol's parts, its size, and whether it ran.
Function = tuple[list[str], int, bool]


def exercise(binary: Path) -> tuple[set[str], set[str]]:
    """The functions that plain polling runs, and all that ran."""
    with Rig() as rig:
        broker, sim, calls = Mosquitto(rig), Simulator(rig, *MODELS, "--baud", 9600), rig.path("calls")
        client, bits = Client(rig, broker.port), warnings(rig)
        command = ["valgrind", "--tool=callgrind", "--demangle=no", f"--callgrind-out-file={calls}", str(binary)]
        devices = [device(f"d{n}", model, n, interval="5s", control="operate") for n, model in enumerate(MODELS, 1)]
        gateway = Gateway(rig, broker.url, sim.bus(extra="baud = 9600") + "".join(devices), command=command)
        client.wait("d1/telemetry")
        sim.tell("press 1 start")
        for seconds in [40, 15]:
            time.sleep(seconds)
            subprocess.run(["callgrind_control", "--dump", str(gateway.process.pid)], check=True)
        for action in ["silence 2 on", "mains 5 off", "alarm 1 overspeed_warning on", "silence 2 off"]:
            sim.tell(action)
            time.sleep(8)
        # Enough alarms to sort, and enough events to grow the journal's trees.
        flip([sim], Line("pumps", 2), bits, 120)
        for request in ["d1/command/mute", "d1/command/stop", "d3/command/start"]:
            client.ask(request)
        time.sleep(10)
        gateway.stop()
        start, polling, rest = (named(Path(f"{calls}{part}")) for part in [".1", ".2", ""])
        return polling, start | polling | rest


def named(dump: Path) -> set[str]:
    return set(re.findall(r"^c?fn=\(\d+\) ([^\s']+)", dump.read_text(), re.MULTILINE))


def parts(symbol: str) -> Iterator[str]:
    """A star could skip any distance, so it stands only for later hashes. build.rs allows for a shorter first one."""
    at, crate, symbol = 0, "Cs???????????_", INSTANTIATED_IN.sub("", symbol)
    while token := TOKEN.match(symbol, at):
        at = token.end() + int(token["length"] or 0)
        if token["varies"] == "Cs":
            yield crate
            crate = "Cs*_"
        else:
            yield "B" + "?" * (len(token[0]) - 2) + "_" if token["varies"] else symbol[token.start() : at]


def is_close_enough(prefix: str, functions: list[Function]) -> bool:
    unused = sum(size for _, size, ran in functions if not ran)
    if all(size <= SMALL for _, size, _ in functions):
        return unused <= SLACK_IF_SMALL
    return unused <= (SLACK_IF_OURS if "genset2mqtt" in prefix else SLACK)


def patterns(functions: list[Function], depth: int = 0) -> Iterator[str]:
    """The shortest prefixes that take in all that ran, and little else. `functions` share `depth` parts."""
    if not any(ran for _, _, ran in functions):
        return
    prefix = "".join(functions[0][0][:depth])
    if len(functions[0][0]) < depth or (len(prefix) > 5 and is_close_enough(prefix, functions)):
        yield prefix + "*"
    else:
        branches = collections.defaultdict[str, list[Function]](list)
        for function in functions:
            branches["".join(function[0][depth : depth + 1])].append(function)
        for _, branch in sorted(branches.items()):
            yield from patterns(branch, depth + 1)


def main() -> None:
    subprocess.run(["cargo", "build", "--release"], cwd=REPO, env=os.environ | {"KEEP_SYMBOLS": "1"}, check=True)
    binary = REPO / "target/release/genset2mqtt"
    tiers = exercise(binary)
    rows = [row.split() for row in subprocess.check_output(["nm", "--print-size", binary], text=True).splitlines()]
    code = [(row[3], int(row[1], 16)) for row in rows if len(row) == 4 and row[2] in "tTW"]
    split = [(list(parts(name)) if name.startswith("_R") else list(name), size, name) for name, size in code]
    lists = (patterns([(each, size, name in ran) for each, size, name in split]) for ran in tiers)
    (REPO / ".cargo/hot-code.txt").write_text("\n\n".join("\n".join(each) for each in lists) + "\n")


if __name__ == "__main__":
    main()
