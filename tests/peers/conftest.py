import json

import jsonschema
import pytest

from rig import REPO, Aedes, Client, Gateway, Mosquitto, Rig, Simulator, device
from rig.rabbitmq import RabbitMQ

SCHEMAS = json.loads((REPO / "docs/topics.schema.json").read_text())["$defs"]
LEAVES = [
    "status",
    "availability",
    "instance",
    "health",
    "digests",
    "last_id",
    "info",
    "telemetry",
    "settings",
    "alarms",
    "readiness",
    "event",
    "result",
]
VALIDATORS = {leaf: jsonschema.Draft202012Validator({"$defs": SCHEMAS, "$ref": f"#/$defs/{leaf}"}) for leaf in LEAVES}


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig
        for log in sorted(rig.folder.glob("*gateway.log")):
            print(log.read_text()[-6000:])
            assert "panicked" not in log.read_text()


def asks_for(test, broker):
    return hasattr(test, "callspec") and broker in test.callspec.params.values()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all that needs RabbitMQ, so that it is started once."""
    for test in items:
        if asks_for(test, "rabbitmq"):
            test.add_marker(pytest.mark.xdist_group("rabbitmq"))


@pytest.fixture(scope="session")
def rabbitmq():
    with Rig() as rig:
        yield RabbitMQ(rig)


@pytest.fixture
def broker(rig, request):
    """Mosquitto, unless a test asks for Aedes or RabbitMQ, itself or by its protocol."""
    if asks_for(request.node, "rabbitmq"):
        return request.getfixturevalue("rabbitmq").fresh_host()
    return Aedes(rig) if asks_for(request.node, "aedes") else Mosquitto(rig)


@pytest.fixture
def client(rig, broker):
    """Whatever a gateway publishes to it in any test is held to the documented schema."""
    client = Client(rig, broker.port, v5=isinstance(broker, Mosquitto))
    yield client
    for message in client.messages[:]:
        leaf = message.topic.split("/")[-1]
        if leaf in LEAVES and message.payload and not message.topic.startswith("other/"):
            VALIDATORS[leaf].validate(message.data)
            if leaf in ("telemetry", "settings"):
                assert set(message.data["quality"]) == {
                    name for name, value in message.data["values"].items() if value is None
                }


@pytest.fixture
def site(rig, broker, client):
    """Starts one simulated controller as the device `g`, and waits for its first telemetry."""

    def start(profile="smartgen-hmc4300", *options, mqtt="", top="", bus="", tables="", env=None, **keys):
        sim = Simulator(rig, profile, *options)
        config = sim.bus(extra=bus) + device("g", profile, 1, **keys) + tables
        gateway = Gateway(rig, broker.url, config, mqtt, top, env)
        client.wait("g/telemetry")
        return sim, gateway

    return start
