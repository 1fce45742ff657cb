"""Notifications from a running gateway, to a webhook on loopback."""

import json
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from rig import until


@pytest.fixture
def hook(rig):
    """It keeps what it is posted, unless its `status` says that it is down."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, status = self.rfile.read(int(self.headers["Content-Length"])), server.status
            server.posts += [json.loads(body)] if status == 200 else []
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.posts, server.status = [], 200
    server.table = f'[notify.hook]\ntype = "webhook"\nurl = "http://127.0.0.1:{server.server_port}/s3cret"\n'
    threading.Thread(target=server.serve_forever, daemon=True).start()
    rig.callback(server.shutdown)
    return server


def test_a_shutdown_is_told_while_another_channel_hangs(rig, site, client, hook):
    deaf = rig.enter_context(socket.create_server(("127.0.0.1", 0)))
    hung = f'[notify.deaf]\ntype = "webhook"\nurl = "http://127.0.0.1:{deaf.getsockname()[1]}/s3cret"\n'
    sim, gateway = site(tables=f'[site]\nname = "Harbour"\n{hung}{hook.table}', label="Main engine")
    sim.tell("alarm 1 overspeed_shutdown on")
    post = until(lambda: hook.posts)[0]
    assert post["title"] == "Harbour: Main engine: SHUTDOWN: Overspeed shutdown"
    assert "Readings then: " in post["text"] and "It is NOT ready to start" in post["text"]
    assert post["events"][0] == client.event("g", "alarm_raised")
    health = client.wait("bridge/health", lambda health: health["notify"]["deaf"]["error"], 45)["notify"]
    assert health["deaf"]["backlog"] == 1 and health["hook"]["last_success"]
    assert "s3cret" not in gateway.log and not any(b"s3cret" in message.payload for message in client.messages)


def test_an_outage_and_a_kill_end_in_one_message_with_the_true_times(site, client, hook):
    hook.status = 503
    sim, gateway = site(tables=hook.table)
    for count, state in enumerate(["on", "off", "on"], 1):
        sim.tell(f"alarm 1 overspeed_shutdown {state}")
        until(lambda: len(client.events("g", "alarm_raised", "alarm_cleared")) == count)  # noqa: B023
    client.wait("bridge/health", lambda health: health["notify"]["hook"]["error"])
    gateway.stop(signal.SIGKILL)
    hook.status = 200
    gateway.start()
    told = [event for event in until(lambda: hook.posts)[0]["events"] if event["type"].startswith("alarm_")]
    assert told == client.events("g", "alarm_raised", "alarm_cleared")
