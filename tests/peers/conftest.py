import pytest

from rig import Client, Gateway, Mosquitto, Rig, Simulator, device


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig
        for log in sorted(rig.folder.glob("*gateway.log")):
            print(log.read_text()[-6000:])
            assert "panicked" not in log.read_text()


@pytest.fixture
def broker(rig):
    return Mosquitto(rig)


@pytest.fixture
def client(rig, broker):
    return Client(rig, broker.port)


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
