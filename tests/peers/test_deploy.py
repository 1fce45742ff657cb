"""What is in deploy/ and systemd/, and the demo on a broker of the user's."""

import json
import os
import re
import socket
import subprocess
import urllib.request

from rig import REPO, Client, Gateway, Simulator, device, free_port, run, until
from rig.gateway import BINARY


def test_the_flow_runs_in_node_red_against_the_demo(rig):
    port, editor, flow, log = free_port(), free_port(), rig.path("flow.json"), rig.path("node-red.log")
    nodes = json.loads((REPO / "deploy/node-red-flow.json").read_text())
    for node in nodes:
        node.update({"mqtt-broker": {"port": str(port)}, "debug": {"console": True}}.get(node["type"], {}))
    flow.write_text(json.dumps(nodes))
    rig.start(
        [*BINARY, "demo", "--mqtt-port", port, "--http-port", 0, "--duration", "150s"],
        env={**os.environ, "TMPDIR": str(rig.folder)},
    )
    rig.start(
        ["node-red", "--no-telemetry", "--userDir", rig.path("user"), "--port", editor, "-D", "uiHost=127.0.0.1", flow],
        log,
    )

    def said(name):
        return re.findall(rf"\[debug:{name}\] ?(.*?)(?=\n\d+ \w+ [\d:]+ - |\Z)", log.read_text(), re.S)

    until(lambda: any("battery_voltage: 25.4" in text for text in said("Readings")), "telemetry", 90)
    client = Client(rig, port, topic="genset2mqtt/+/result")
    for event_id, label in [(7, "First"), (7, "First"), (6, "Older"), (8, "Second")]:
        client.publish(
            "spare/event", {"id": event_id, "ts": "now", "device": "spare", "type": "alarm_raised", "label": label}
        )
    until(lambda: any("Second" in text for text in said("Notify here")))
    assert [text.split()[1] for text in said("Notify here") if "spare" in text] == ["First", "Second"]

    client.ask("generator/command/manual", {"id": "someone else's"})
    urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{editor}/inject/g2m-start", method="POST"))
    [done] = until(lambda: said("Done"), "the result")
    assert "'start'" in done and "'confirmed'" in done and said("Not done") == []
    for count, key in [(2, "stop"), (3, "auto")]:
        urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{editor}/inject/g2m-{key}", method="POST"))
        [done] = until(lambda count=count: said("Done")[count - 1 :], "the result")
        assert f"'{key}'" in done and "'confirmed'" in done


def test_the_demo_keeps_clear_of_a_real_gateway_and_tidies_up(site, rig, broker, client):
    sim, _ = site(control="operate")
    demo = run(
        "demo",
        "--mqtt",
        broker.url,
        "--http-port",
        0,
        "--duration",
        "8s",
        env={"GENSET2MQTT_MQTT__BASE_TOPIC": "elsewhere"},
    )
    assert demo.returncode == 0 and "genset2mqtt/demo/generator/command/start" in demo.stdout
    assert client.on("demo/generator/telemetry") and [message.data for message in client.on("bridge/status")] == [
        "online"
    ]
    late = Client(rig, broker.port)
    sim.polls(2)
    assert {message.topic.split("/")[-2].split("_P")[0] for message in late.messages} == {"bridge", "g"} and late.on(
        "demo/bridge/status"
    ) == []


def test_the_unit_verifies_and_scores_well(rig):
    unit = rig.folder / "genset2mqtt.service"
    text = (REPO / "systemd" / unit.name).read_text().replace("/usr/bin/genset2mqtt", BINARY[-1])
    unit.write_text(text.replace("/usr/lib/genset2mqtt", str(REPO / "systemd")))
    verified = subprocess.run(
        ["systemd-analyze", "verify", "--recursive-errors=no", "--man=no", unit], capture_output=True, text=True
    )
    assert (verified.returncode, verified.stderr) == (0, "")
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=25", unit], check=True)


def test_the_service_manager_is_told_of_readiness_life_reloads_and_the_end(rig, broker):
    manager = rig.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(rig.folder / "notify"))
    manager.settimeout(30)
    sim = Simulator(rig, "smartgen-hmc4300")
    env = {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": "1000000"}
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1), env=env)
    heard = (manager.recv(200).split()[0].decode() for _ in iter(int, 1))
    assert [next(heard) for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    gateway.reload()
    others = (word for word in heard if word != "WATCHDOG=1")
    assert [next(others), next(others)] == ["RELOADING=1", "READY=1"]
    gateway.stop()
    assert next(others) == "STOPPING=1"


def test_the_units_reload_fails_on_a_bad_config(rig):
    first = re.findall("ExecReload=(.*)", (REPO / "systemd/genset2mqtt.service").read_text())[0].split()
    config = rig.path("config.toml")
    for address, code in [(1, 0), (0, 1)]:
        config.write_text(
            'mqtt.url = "mqtt://127.0.0.1"\nbuses.line.port = "/x"\n' + device("g", "kutai-gc4k", address)
        )
        done = run(*first[1:-1], config)
        assert (done.returncode, done.stdout, "1 to 247" in done.stderr) == (code, "", code > 0)


def test_the_package_refuses_armv6(rig):
    for machine, code in [("armv6l", 1), ("armv7l", 0), ("aarch64", 0)]:
        (rig.folder / "uname").write_text(f"#!/bin/sh\necho {machine}\n")
        (rig.folder / "uname").chmod(0o755)
        done = subprocess.run([REPO / "deploy/debian/preinst"], env={"PATH": str(rig.folder)}, capture_output=True)
        assert (done.returncode, b"needs ARMv7" in done.stderr) == (code, code > 0)
