"""No alarm lost: through broker outages, kills, bad disks and reloads."""

import json
import resource
import signal
import sqlite3

from rig import Client, Gateway, Mosquitto, Simulator, device, run, shortest_gap, until

MARINE = device("g", "smartgen-hmc4300", 1)


def recorded(gateway):
    return [json.loads(line) for line in run("history", "--config", gateway.file, "--json").stdout.splitlines()]


def flip(sim, gateway, alarm, state):
    edge = f"alarm {'raised' if state == 'on' else 'cleared'}: {alarm}"
    before = gateway.log.count(edge)
    sim.tell(f"alarm 1 {alarm} {state}")
    until(lambda: gateway.log.count(edge) > before, edge)


def edges(client):
    return [(event["type"][6:], event["alarm"]) for event in client.events("g", "alarm_raised", "alarm_cleared")]


def test_events_outlive_a_broker_outage_and_a_kill(rig):
    broker = Mosquitto(rig, f"allow_anonymous true\npersistence true\npersistence_location {rig.folder}/")
    client = Client(rig, broker.port, lasting=True)
    broker.stop()
    sim = Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + MARINE)
    for alarm, state in [
        ("overspeed_warning", "on"),
        ("overspeed_warning", "off"),
        ("input_1_warning", "on"),
        ("input_2_warning", "on"),
    ]:
        flip(sim, gateway, alarm, state)
    before = until(lambda: len(events := recorded(gateway)) == 5 and events)
    assert gateway.log.count("cannot connect") == 1
    gateway.stop(signal.SIGKILL)
    sim.tell("alarm 1 input_1_warning off")
    gateway.start()
    broker.start()
    client.event("g", "alarm_cleared", 2)
    assert client.events("g")[:5] == before
    assert edges(client)[2:] == [
        ("raised", "input_1_warning"),
        ("raised", "input_2_warning"),
        ("cleared", "input_1_warning"),
    ]
    ids = [event["id"] for event in client.events("g")]
    assert ids == sorted(ids)
    active = client.wait("g/alarms", lambda alarms: len(alarms["active"]) == 1)["active"]
    assert (active[0]["id"], active[0]["since"]) == ("input_2_warning", before[4]["ts"])
    client.wait("bridge/health", lambda health: health["journal"]["backlog"] == 0)


def test_a_broker_that_restarts_empty_gets_everything_again(site, rig, broker):
    sim, _ = site(control="operate")
    broker.stop()
    broker.start()
    late = Client(rig, broker.port)
    for leaf in ["availability", "info", "telemetry", "alarms"]:
        late.wait(f"g/{leaf}")
    late.wait("homeassistant/device/genset2mqtt/g/config")
    assert late.ask("g/command/mute")["status"] == "accepted" and len(sim.writes()) == 1


def test_a_broker_that_hangs_is_given_up_while_polling_goes_on(site, broker, client):
    sim, gateway = site(control="operate")
    broker.process.send_signal(signal.SIGSTOP)
    flip(sim, gateway, "overspeed_warning", "on")
    flip(sim, gateway, "overspeed_warning", "off")
    gateway.says("stopped answering")
    broker.process.send_signal(signal.SIGCONT)
    client.wait("bridge/health", lambda health: health["mqtt"]["connections"] == 2, 60)
    client.event("g", "alarm_cleared")
    assert edges(client) == [("raised", "overspeed_warning"), ("cleared", "overspeed_warning")]
    broker.process.send_signal(signal.SIGSTOP)
    assert gateway.stop() == 0
    broker.process.send_signal(signal.SIGCONT)
    client.wait("bridge/status", lambda status: status == "offline")


def test_a_full_disk_stops_neither_alarms_nor_events_and_is_caught_up_with(site, client):
    sim, gateway = site()
    # The limit must spare the log, which is shorter than the journal.
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (8000, resource.RLIM_INFINITY))
    sim.tell("alarm 1 overspeed_warning on")
    raised = client.event("g", "alarm_raised")
    assert client.wait("bridge/health", lambda health: health["journal"]["state"] == "memory_only")["journal"]["error"]
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    client.wait("bridge/health", lambda health: health["journal"]["state"] == "ok", 45)
    assert raised in recorded(gateway)


def test_a_disk_that_does_not_answer_does_not_hold_up_the_alarm_topic(site, client):
    sim, gateway = site()
    client.event("g", "online")
    with sqlite3.connect(gateway.state / "journal.db") as other:
        other.execute("BEGIN EXCLUSIVE")
        sim.tell("alarm 1 overspeed_warning on")
        client.wait("g/alarms", lambda alarms: alarms["active"])
        client.event("g", "alarm_raised")
    topics = [
        message.topic
        for message in client.messages
        if b'"overspeed_warning"' in message.payload and b'"ts"' in message.payload
    ]
    assert topics == ["g/alarms", "g/event"]


def test_a_corrupt_journal_is_set_aside_and_ids_keep_growing(site, client):
    _, gateway = site()
    gateway.stop()
    (gateway.state / "journal.db").write_bytes(b"not a database" * 500)
    gateway.start()
    assert client.event("g", "online", 2)["id"] > client.event("g", "online")["id"]
    aside = client.wait("bridge/health", lambda health: health["journal"]["set_aside"])["journal"]["set_aside"]
    assert (gateway.state / aside).read_bytes() == b"not a database" * 500


def test_a_reload_spares_untouched_buses_keeps_the_pace_and_survives_a_bad_file(rig, broker, client):
    one, two = Simulator(rig, "smartgen-hmc4300"), Simulator(rig, "smartgen-hmc4300")
    two.tell("alarm 1 overspeed_warning on")
    profile = rig.path("own.toml")
    profile.write_text('extends = "smartgen-hmc4300"\n')
    tables = one.bus() + MARINE + two.bus("two") + device("h", str(profile), 1, "two")
    gateway = Gateway(rig, broker.url, tables)
    since = client.wait("h/alarms")["active"][0]["since"]
    for label in ["Door", "Hatch", "Gate"]:
        profile.write_text(f'extends = "smartgen-hmc4300"\n[points.overspeed_warning]\nlabel = "{label}"\n')
        gateway.reload()
    assert client.wait("h/alarms", lambda alarms: alarms["active"][0]["label"] == "Gate")["active"][0]["since"] == since
    gateway.configure(tables.replace("address", "adress"))
    gateway.reload()
    assert "nearest is `address`" in client.wait("bridge/health", lambda health: health["config_error"])["config_error"]
    one.tell("alarm 1 input_1_warning on")
    client.event("g", "alarm_raised")
    assert len(client.events("g", "online")) == len(client.events("h", "alarm_raised")) == 1
    assert min(shortest_gap(one.requests()), shortest_gap(two.requests())) >= 0.5


def test_a_renamed_devices_topics_are_cleared_and_nobody_elses(site, rig, broker, client):
    sim, gateway = site()
    client.publish("other/telemetry", "theirs", retain=True)
    client.wait("homeassistant/device/genset2mqtt/g/config")
    gateway.stop()
    gateway.configure(sim.bus() + device("h", "smartgen-hmc4300", 1))
    gateway.start()
    client.wait("h/telemetry")
    until(lambda: not client.on("g/telemetry")[-1].payload)
    late = Client(rig, broker.port)
    late.wait("other/telemetry")
    sim.polls(2)
    assert {message.topic.split("/")[-2].split("_P")[0] for message in late.messages} == {"bridge", "h", "other"}
