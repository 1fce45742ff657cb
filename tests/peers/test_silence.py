"""Silences on real brokers, the heartbeat, and a gateway with no broker."""

import http.server
import json
import threading
import urllib.request

import pytest

from rig import Aedes, Client, Gateway, Simulator, device, free_port, run, until

MARINE = "smartgen-hmc4300"
CHANNEL = '[notify.quiet]\ntype = "command"\ncommand = ["/bin/true"]\n'


def api(port, path):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/{path}", timeout=20) as reply:
        return json.load(reply)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_silence_needs_no_control_outlasts_a_restart_and_never_acts_when_retained(site, client, protocol):
    port = free_port()
    sim, gateway = site(mqtt=f'protocol = "{protocol}"', tables=f"{CHANNEL}[http]\nlisten = {port}")
    assert "retained" in client.ask("g/silence", "3h", retain=True)["reason"]
    assert "24h" in client.ask("g/silence", "25h")["reason"]
    assert run("send", "--config", gateway.file, "g", "silence", "2h").returncode == 0
    event = client.event("g", "silenced")
    gateway.stop()
    gateway.start()
    client.event("g", "online", 2)
    assert (event["seconds"], api(port, "devices/g")["silenced_until"]) == (7200, event["until"])
    assert run("send", "--config", gateway.file, "g", "silence", "0").returncode == 0
    assert client.event("g", "silenced", 2)["until"] is api(port, "devices/g")["silenced_until"] is None
    assert sim.writes() == []


def test_a_broker_that_denies_silences_still_carries_a_stop(rig):
    broker, sim = Aedes(rig, "/silence$"), Simulator(rig, MARINE)
    client = Client(rig, broker.port, v5=False)
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", MARINE, 1, control="operate") + CHANNEL)
    client.wait("g/telemetry")
    gateway.says("+/silence")
    assert client.ask("g/command/stop")["status"] != "rejected"
    assert (len(sim.writes()), gateway.log.count("mqtt: connected")) == (1, 1)


def test_a_reload_removes_the_broker_and_adds_it_again_with_nothing_owed(site, client):
    port = free_port()
    sim, gateway = site(tables=f"[http]\nlisten = {port}")
    client.event("g", "online")
    whole = gateway.file.read_text()
    gateway.file.write_text(whole.replace(f'[mqtt]\nurl = "{gateway.url}"', ""))
    gateway.reload()
    gateway.says("no [mqtt] table")
    assert "no [mqtt] table" in run("send", "--config", gateway.file, "g", "stop").stderr
    gateway.stop()
    gateway.start()
    sim.tell("silence 1 on")
    gateway.says("g: offline")
    health = api(port, "health")
    assert (health["mqtt"], health["journal"]["backlog"], client.wait("bridge/status")) == (None, 0, "offline")
    gateway.file.write_text(whole)
    gateway.reload()
    client.wait("bridge/status", lambda status: status == "online")
    sim.tell("silence 1 off")
    client.event("g", "online", 2)
    assert client.events("g", "offline") == []


def test_a_heartbeat_that_is_refused_shows_in_the_health_without_its_path(rig, site, client):
    paths = []

    class Unknown(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_error(404, explain=self.path)

    server = rig.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Unknown))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    rig.callback(server.shutdown)
    _, gateway = site(tables=f'[heartbeat]\nurl = "http://127.0.0.1:{server.server_port}/ping/hush"')
    assert until(lambda: paths)[0] == "/ping/hush"
    health = client.wait("bridge/health", lambda health: "404" in str(health["outlets"]))
    assert "hush" not in f"{health}{gateway.log}{run('check', '--config', gateway.file).stdout}"
