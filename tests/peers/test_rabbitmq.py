"""What is RabbitMQ's own. The main job and the control cases run on it too, in their own files."""

import signal

import pytest
from test_brokers import ABSENT
from test_outages import MARINE, edges, flip

from rig import Client, Gateway, Simulator, device

pytestmark = pytest.mark.parametrize("broker", ["rabbitmq"], indirect=True)


def test_the_rigs_node_listens_only_on_loopback(broker):
    assert broker.node.addresses() - {"::1"} == {"127.0.0.1"}


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_wrong_password_is_named(rig, broker, protocol):
    login = f'protocol = "{protocol}"\nusername = "guest"\n'
    Gateway(rig, broker.url, ABSENT, f'{login}password = "wrong"').says("refused the login; check mqtt.username")
    Gateway(rig, broker.url, ABSENT, f'{login}password = "guest"').says("with MQTT 3.1.1")


def test_a_request_that_comes_back_with_its_dot_as_a_slash_is_logged(rig, broker):
    sim, client = Simulator(rig, "smartgen-hmc4300"), Client(rig, broker.port, base="sites/st.mary", v5=False)
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(rig, broker.url, tables, 'base_topic = "sites/st.mary"')
    client.wait("sites/st/mary/g/telemetry")
    client.publish("g/command/stop", "PRESS")
    gateway.says("sites/st/mary/")
    sim.polls(3)
    assert sim.writes() == []


def test_events_outlive_its_restart_and_a_kill_and_a_stop_is_then_heard(rig, broker):
    client, sim = Client(rig, broker.port, lasting=True, v5=False), Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + MARINE + 'control = "operate"')
    client.event("g", "online")
    broker.node.stop()
    flip(sim, gateway, "overspeed_warning", "on")
    flip(sim, gateway, "overspeed_warning", "off")
    flip(sim, gateway, "input_1_warning", "on")
    sim.polls(2)
    gateway.stop(signal.SIGKILL)
    gateway.start()
    broker.node.start()
    client.event("g", "online", 2, seconds=60)
    assert edges(client) == [
        ("raised", "overspeed_warning"),
        ("cleared", "overspeed_warning"),
        ("raised", "input_1_warning"),
    ]
    ids = [event["id"] for event in client.events("g")]
    assert ids == sorted(ids)
    client.wait("g/alarms", lambda alarms: [alarm["id"] for alarm in alarms["active"]] == ["input_1_warning"])
    assert client.ask("g/command/stop")["status"] == "accepted" and sim.writes() == ["05 00 01 FF 00"]
