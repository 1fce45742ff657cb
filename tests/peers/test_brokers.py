"""Logins, TLS, old brokers, and gateways that share one."""

import socket
import subprocess
import threading

import pytest

from rig import Client, Gateway, Mosquitto, Simulator, device, free_port

ABSENT = '[buses.line]\nport = "/nonexistent/tty"\n' + device("g", "smartgen-hmc4300", 1)


@pytest.mark.parametrize("password", ["a#b$c%40:@/", "123456", " 007 "])
def test_a_password_is_sent_exactly_from_wherever_it_is_and_never_logged(rig, password):
    passwords, file, credentials = rig.path("passwd"), rig.path("password"), rig.path("credentials")
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "u", password], check=True)
    broker = Mosquitto(rig, f"allow_anonymous false\npassword_file {passwords}")
    file.write_text(f"{password}\r\n")
    credentials.mkdir()
    (credentials / "mqtt_password").write_text(password)
    ways = [
        (f"password = '{password}'", {}),
        (f'password_file = "{file.name}"', {}),
        ("", {"GENSET2MQTT_MQTT__PASSWORD": password}),
        ("", {"CREDENTIALS_DIRECTORY": str(credentials)}),
    ]
    for key, env in ways:
        gateway = Gateway(rig, broker.url, ABSENT, f'username = "u"\n{key}', env={"RUST_LOG": "trace", **env})
        gateway.says("connected to")
        gateway.stop()
        assert all(password not in line[28:] for line in gateway.log.splitlines())
    Gateway(rig, broker.url, ABSENT, 'username = "u"\npassword = "wrong"').says("refused the login")


def certificate(rig, name, signer=None, names=None):
    key, cert = rig.folder / f"{name}.key", rig.folder / f"{name}.crt"
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-days",
        "2",
    ]
    command += ["-subj", f"/CN={name}", "-keyout", key, "-out", cert]
    if signer:
        command += ["-CA", rig.folder / f"{signer}.crt", "-CAkey", rig.folder / f"{signer}.key"]
        command += ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName={names}"]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key


def test_tls_with_a_private_ca_a_bare_address_and_a_client_certificate(rig):
    (ca, _), (other, _) = certificate(rig, "ca"), certificate(rig, "other")
    (cert, key), _ = certificate(rig, "broker", "ca", "IP:127.0.0.1"), certificate(rig, "pi", "ca", "DNS:pi")
    port = free_port()
    secure = f"listener {port} 127.0.0.1\ncafile {ca}\ncertfile {cert}\nkeyfile {key}\nrequire_certificate true"
    client = Client(rig, Mosquitto(rig, f"allow_anonymous true\n{secure}").port)
    own = 'cert_file = "pi.crt"\nkey_file = "pi.key"\n'
    url = f"mqtts://127.0.0.1:{port}"
    Gateway(rig, f"mqtts://localhost:{port}", ABSENT, f'{own}ca_file = "{ca}"').says("not valid for name")
    Gateway(rig, url, ABSENT, f'{own}ca_file = "{other}"').says("UnknownIssuer")
    Gateway(rig, url, ABSENT, f'ca_file = "{ca}"').says("cannot connect")
    assert client.messages == []
    Gateway(rig, url, ABSENT, f'{own}ca_file = "{ca}"\nbase_topic = "a"')
    Gateway(rig, url, ABSENT, f'{own}base_topic = "b"', env={"SSL_CERT_FILE": str(ca)})
    assert client.wait("a/bridge/status") == client.wait("b/bridge/status") == "online"


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""])
def test_a_broker_that_speaks_only_the_old_protocol_is_fallen_back_to(rig, broker, client, refusal):
    listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))

    def pipe(source, sink):
        while data := source.recv(65536):
            sink.sendall(data)

    def serve():
        with listener.accept()[0] as first:
            assert b"MQTT\x05" in first.recv(4096)
            first.sendall(refusal)
        near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", broker.port))
        threading.Thread(target=pipe, args=(far, near), daemon=True).start()
        pipe(near, far)

    threading.Thread(target=serve, daemon=True).start()
    sim = Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(rig, f"mqtt://127.0.0.1:{listener.getsockname()[1]}", tables)
    client.wait("g/telemetry")
    assert client.wait("bridge/health")["mqtt"]["protocol"] == "3.1.1"
    assert client.ask("g/command/mute")["status"] == "accepted"
    gateway.stop()


def test_two_gateways_have_distinct_and_lasting_client_ids(rig, broker, client):
    first, _ = (Gateway(rig, broker.url, ABSENT, f'base_topic = "site/{name}"') for name in "ab")
    one, other = (client.wait(f"site/{name}/bridge/instance") for name in "ab")
    first.stop()
    first.start()
    again = client.wait("site/a/bridge/instance", lambda new: new != one)
    assert one["client_id"] == again["client_id"] != other["client_id"]
    client.wait("site/a/g/info")
    assert "another" not in first.log


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (['client_id = "a"', 'client_id = "b"'], "on the base topic genset2mqtt"),
        (["", ""], "with the same client id"),
        (['client_id = "a"', 'client_id = "a"\nbase_topic = "b"'], "client id"),
    ],
)
def test_a_clash_is_named_in_the_log(rig, broker, client, keys, words):
    first = Gateway(rig, broker.url, ABSENT, keys[0])
    client.wait("bridge/instance")
    second = Gateway(rig, broker.url, ABSENT, keys[1])
    first.says(words)
    second.says(words)


def test_a_message_over_the_brokers_limit_is_left_out_and_named(rig):
    broker = Mosquitto(rig, "allow_anonymous true\nmax_packet_size 8000")
    sim = Simulator(rig, "smartgen-hmc4300")
    gateway = Gateway(rig, broker.url, sim.bus() + device("g", "smartgen-hmc4300", 1))
    client = Client(rig, broker.port)
    client.wait("g/telemetry")
    gateway.says("larger than the broker's limit")
    assert gateway.log.count("connected to") == 1
