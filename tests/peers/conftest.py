import json

import jsonschema
import pytest

from rig import REPO, Aedes, Client, Gateway, Mosquitto, Rig, Simulator, device

SCHEMAS = json.loads((REPO / "docs/topics.schema.json").read_text())["$defs"]
LEAVES = [
    "status",
    "availability",
    "instance",
    "health",
    "digests",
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


@pytest.fixture
def broker(rig, request):
    """Mosquitto, unless a test asks for Aedes, itself or by its protocol."""
    asked = getattr(request.node, "callspec", None)
    return Aedes(rig) if asked and "aedes" in asked.params.values() else Mosquitto(rig)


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
