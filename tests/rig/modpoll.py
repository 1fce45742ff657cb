"""modpoll, the rival in the benchmark."""

import csv
import subprocess

from .gateway import Simulator, device, run
from .process import Rig

TABLES = {1: "coil", 2: "discrete_input", 3: "holding_register", 4: "input_register"}


def registers_of(rig: Rig, profile: str) -> list[dict[str, str]]:
    """The rows of the point list that have an address."""
    config = rig.path("points.toml")
    config.write_text('[mqtt]\nurl = "mqtt://127.0.0.1"\n[buses.line]\nport = "/dev/null"\n' + device("p", profile, 1))
    return [
        row for row in csv.DictReader(run("points", "--config", config).stdout.splitlines()) if row["modbus_address"]
    ]


def start_modpoll(
    rig: Rig, command: str, sim: Simulator, profile: str, slaves: int, blocks: list[tuple[int, int, int]], options: str
) -> subprocess.Popen[str]:
    """It reads `blocks`, each a function, an address and a count, with one reference for each register in use."""
    used = sorted({(int(row["modbus_function"]), int(row["modbus_address"])) for row in registers_of(rig, profile)})
    polls = "".join(
        f"poll,{TABLES[function]},{first},{count},BE_BE\n"
        + "".join(f"ref,r{at},{at},uint16,r\n" for own, at in used if own == function and first <= at < first + count)
        for function, first, count in blocks
    )
    config = rig.path("modpoll.csv")
    config.write_text("".join(f"device,p{n},{n}\n{polls}" for n in range(1, slaves + 1)))
    options += " --serial-baud 9600 --timeout 0.5 --interval 0 --mqtt-version 5.0"
    return rig.start([command, "--daemon", "--config", config, "--serial", sim.port, *options.split()])
