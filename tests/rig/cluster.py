"""What deploy/fleet describes, on loopback: three NATS nodes, their exporters, VictoriaMetrics and vmalert.

The files are used as they ship, but for their addresses, TLS and waiting times.
"""

import json
import re
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

from .process import REPO, Rig, free_port, listens, until

FILES = REPO / "deploy/fleet"
PASSWORD = "CHANGE-ME"


def adapted(rig: Rig, name: str, changes: dict[str, str]) -> Path:
    text = (FILES / name).read_text()
    for pattern, replacement in changes.items():
        text, count = re.subn(pattern, replacement, text)
        assert count, f"{name} has no {pattern}"
    path = rig.path(name)
    path.write_text(text)
    return path


class Nats:
    def __init__(self, rig: Rig, sites: list[str]) -> None:
        self.ports, routes = [free_port() for _ in range(3)], [free_port() for _ in range(3)]
        self.urls = [f"mqtt://127.0.0.1:{port}" for port in self.ports]
        self.processes: list[subprocess.Popen[str]] = []
        logs = [rig.path("nats.log") for _ in self.ports]
        for node, log in enumerate(logs):
            changes = {
                "server_name: node1": f"server_name: node{node + 1}",
                ":4222": f":{free_port()}",
                "/var/lib/nats": str(rig.path("jetstream")),
                "0.0.0.0:6222": f"127.0.0.1:{routes[node]}",
                "0.0.0.0:8883": f"127.0.0.1:{self.ports[node]}",
                r"routes: .*": "routes: " + json.dumps([f"nats://127.0.0.1:{port}" for port in routes]),
                r"tls \{.*": "",
                r"(.*)harbour(.*)harbour(.*)harbour(.*\n)": "".join(
                    rf"\g<1>{site}\g<2>{site}\g<3>{site}\g<4>" for site in sites
                ),
            }
            self.processes.append(rig.start(["nats-server", "-c", adapted(rig, "nats.conf", changes)], log))
        until(lambda: any("metadata leader" in log.read_text() for log in logs), "NATS to elect a leader", 60)
        # A node makes its streams at its first login, and logins that come meanwhile fail.
        for port in self.ports:
            login = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(port), "-u", "exporter", "-P", PASSWORD]
            command = [*login, "-t", "sites/none", "-E", "-W", "10"]
            until(lambda: subprocess.run(command, capture_output=True).returncode == 0, "a login to NATS", 90)  # noqa: B023


class Store:
    def __init__(self, rig: Rig, nats: Nats) -> None:
        targets = {}
        for node, broker in enumerate(nats.ports, 1):
            for kind, usual in (("state", 9641), ("status", 9642)):
                changes = {"ssl://.*": f"tcp://127.0.0.1:{broker}", "-node1": f"-node{node}"}
                config, port = adapted(rig, f"exporter-{kind}.yaml", changes), free_port()
                listen = ["-listen-address", "127.0.0.1", "-listen-port", port]
                rig.start(["prometheus-mqtt-exporter", "-config", config, *listen], rig.path("exporter.log"))
                targets[f"node{node}.example.com:{usual}"] = f"127.0.0.1:{port}"
        self.port, self.alerts_port = free_port(), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        store = [
            f"-httpListenAddr=127.0.0.1:{self.port}",
            f"-storageDataPath={rig.path('series')}",
            f"-promscrape.config={adapted(rig, 'scrape.yaml', targets | {'15s': '2s'})}",
            "-search.latencyOffset=1s",
            "-search.disableCache",
        ]
        rig.start(["victoria-metrics", *store], rig.path("store.log"))
        until(lambda: listens(self.port), "VictoriaMetrics")
        alerts = [
            f"-httpListenAddr=127.0.0.1:{self.alerts_port}",
            f"-rule={adapted(rig, 'rules.yaml', {'15s': '1s', 'for: [0-9]+m': 'for: 2s'})}",
            f"-datasource.url={self.url}",
            "-datasource.queryStep=1m",
            f"-remoteWrite.url={self.url}",
            "-remoteWrite.flushInterval=1s",
            # vmalert must have one. What fires is read from vmalert itself.
            f"-notifier.url={self.url}/nowhere",
        ]
        rig.start(["vmalert", *alerts], rig.path("vmalert.log"))
        until(lambda: listens(self.alerts_port), "vmalert")

    def query(self, text: str) -> list[dict[str, Any]]:
        with urllib.request.urlopen(f"{self.url}/api/v1/query?{urllib.parse.urlencode({'query': text})}") as reply:
            return list(json.load(reply)["data"]["result"])

    def sites(self, text: str) -> list[str]:
        return [series["metric"]["site"] for series in self.query(text)]

    def add(self, lines: list[str]) -> None:
        urllib.request.urlopen(f"{self.url}/api/v1/import/prometheus", "\n".join(lines).encode()).close()

    def firing(self) -> set[tuple[str, str]]:
        """Each rule's name, with its site."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.alerts_port}/api/v1/alerts") as reply:
            alerts = json.load(reply)["data"]["alerts"] or []
        return {(alert["name"], alert["labels"].get("site", "")) for alert in alerts if alert["state"] == "firing"}
