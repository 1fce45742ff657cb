"""Event ids only grow, even on a machine that remembers neither its journal nor the time."""

import shutil
from pathlib import Path

import pytest


@pytest.mark.parametrize("broker", ["mosquitto", "aedes", "rabbitmq"], indirect=True)
def test_ids_grow_over_a_boot_with_an_empty_state_dir_and_a_clock_that_is_behind(site, client):
    sim, gateway = site()
    sim.tell("alarm 1 overspeed_warning on")
    last = client.event("g", "alarm_raised")
    gateway.stop()
    client.wait("bridge/status", lambda status: status == "offline")
    before = len(client.on("g/event"))

    shutil.rmtree(gateway.state)
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    gateway.env |= {"LD_PRELOAD": str(library), "FAKETIME": "-1h", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    gateway.start()
    client.event("g", "alarm_raised", 2)
    sim.tell("alarm 1 overspeed_warning off")
    assert client.event("g", "alarm_cleared")["ts"] < last["ts"]
    assert min(message.data["id"] for message in client.on("g/event")[before:]) > last["id"]
    ids = [event["id"] for event in client.events("g")]
    assert ids == sorted(ids)
    assert gateway.stop() == 0
