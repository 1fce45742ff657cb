"""A journal that cannot be used at the start loses nothing to a subscriber that drops ids which do not grow."""

import fcntl
import os
import resource

import pytest

from rig import Client, Gateway, Mosquitto, Simulator, device, until


def kept_edges(client):
    last, edges = 0, []
    for event in (message.data for message in client.on("g/event")):
        if event["id"] > last and event["type"].startswith("alarm_"):
            edges.append(f"{event['alarm']} {event['type'][6:]}")
        last = max(last, event["id"])
    return edges


@pytest.fixture
def owing(rig):
    """A stopped gateway that owes the raising of two alarms, of which the first has cleared since."""
    broker = Mosquitto(rig, f"allow_anonymous true\npersistence true\npersistence_location {rig.folder}/")
    client = Client(rig, broker.port, lasting=True)
    broker.stop()
    sim = Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1))
    for alarm in ("input_1_warning", "input_2_warning"):
        sim.tell(f"alarm 1 {alarm} on")
        gateway.says(f"alarm raised: {alarm}")
    gateway.stop()
    sim.tell("alarm 1 input_1_warning off")
    broker.start()
    return client, gateway


def test_what_is_owed_goes_first_after_a_restart_on_a_full_disk(owing):
    client, gateway = owing
    # The limit must spare the log, which is shorter than the journal's index.
    gateway.command = ["prlimit", "--fsize=16000:unlimited", *gateway.command]
    gateway.start()
    wanted = ["input_1_warning raised", "input_2_warning raised", "input_1_warning cleared"]
    until(lambda: kept_edges(client) == wanted, "the edges")
    assert client.wait("bridge/health")["journal"]["state"] == "memory_only"
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    health = client.wait("bridge/health", lambda health: health["journal"]["state"] == "ok", 45)
    assert (kept_edges(client), health["journal"]["dropped"]) == (wanted, 0)


def test_a_journal_that_opens_late_gives_its_events_and_the_clear_of_an_alarm_that_stood(owing):
    client, gateway = owing
    folder = os.open(gateway.state, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    gateway.start()
    until(lambda: kept_edges(client) == ["input_2_warning raised"], "the standing alarm")
    os.close(folder)
    late = ["input_1_warning raised", "input_2_warning raised", "input_1_warning cleared"]
    until(lambda: kept_edges(client)[1:] == late, "what was owed", 45)


def test_a_journal_that_opens_late_gives_back_the_ids_of_requests(site, client):
    sim, gateway = site(control="operate")
    assert client.ask("g/command/mute", {"id": 7})["status"] == "accepted"
    client.event("g", "command")
    gateway.stop()
    folder = os.open(gateway.state, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    gateway.start()
    client.wait("bridge/health", lambda health: health["journal"]["state"] == "memory_only")
    os.close(folder)
    until(lambda: client.on("bridge/health")[-1].data["journal"]["state"] == "ok", "the journal", 45)
    assert "repeat" in client.ask("g/command/start", {"id": 7})["reason"]
    assert len(sim.writes()) == 1
