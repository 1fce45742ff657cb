"""Logins, TLS, old brokers, and gateways that share one."""

import socket
import subprocess
import threading

import pytest

from rig import Client, Gateway, Mosquitto, Relay, Simulator, device, free_port, run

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

    def serve():
        while near := listener.accept()[0]:
            if b"MQTT\x05" in near.recv(4096, socket.MSG_PEEK):
                near.recv(4096)
                near.sendall(refusal)
                near.close()
                continue
            far = socket.create_connection(("127.0.0.1", broker.port))
            for ends in [(near, far), (far, near)]:
                threading.Thread(target=Relay.pipe, args=(*ends, lambda _: True), daemon=True).start()

    threading.Thread(target=serve, daemon=True).start()
    sim = Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(rig, f"mqtt://127.0.0.1:{listener.getsockname()[1]}", tables)
    client.wait("g/telemetry")
    assert client.wait("bridge/health")["mqtt"]["protocol"] == "3.1.1"
    assert client.ask("g/command/mute")["status"] == "accepted"
    gateway.stop()


def test_a_first_connection_that_is_dropped_is_no_refusal_of_mqtt_5(rig, broker, client):
    Gateway(rig, Relay(rig, broker.port, hang_ups=1).url, ABSENT)
    assert client.wait("bridge/health")["mqtt"]["protocol"] == "5"


def openssl(rig, words):
    subprocess.run(["openssl", *words.split()], check=True, capture_output=True, cwd=rig.folder)


@pytest.mark.parametrize("version", ["tlsv1.2", "tlsv1.3"])
def test_a_home_made_certificate_is_taken_if_it_is_the_very_one_in_ca_file(rig, version):
    for name in ("self", "other"):
        openssl(rig, f"req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout {name}.key -out {name}.crt")
    for name in ("old", "pi"):
        openssl(rig, f"req -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.csr")
        openssl(rig, f"x509 -req -in {name}.csr -CA self.crt -CAkey self.key -CAcreateserial -out {name}.crt")
    ports = {"self": free_port(), "old": free_port()}
    listeners = "".join(
        f"listener {port} 127.0.0.1\ncafile {rig.folder}/self.crt\ncertfile {rig.folder}/{name}.crt\n"
        f"keyfile {rig.folder}/{name}.key\nrequire_certificate true\n"
        for name, port in ports.items()
    )
    limit = rig.path("openssl.cnf")
    limit.write_text(
        f"openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nMaxProtocol = TLSv{version[4:]}\n"
    )
    client = Client(rig, Mosquitto(rig, f"allow_anonymous true\n{listeners}", env={"OPENSSL_CONF": str(limit)}).port)
    own = 'cert_file = "pi.crt"\nkey_file = "pi.key"\n'
    for name, wrong in [("self", "other"), ("old", "self")]:
        url = f"mqtts://127.0.0.1:{ports[name]}"
        Gateway(rig, url, ABSENT, f'{own}ca_file = "{wrong}.crt"').says("holds that very certificate")
        Gateway(rig, url, ABSENT, f'{own}ca_file = "{name}.crt"\nbase_topic = "{name}"')
        assert client.wait(f"{name}/bridge/status") == "online"
    assert client.on("bridge/status") == []


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_the_main_job_over_a_websocket(rig, scheme):
    (ca, _), port = certificate(rig, "ca"), free_port()
    cert, key = certificate(rig, "broker", "ca", "IP:127.0.0.1")
    secure = f"certfile {cert}\nkeyfile {key}" if scheme == "wss" else ""
    broker = Mosquitto(
        rig, f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n{secure}"
    )
    sim, client = Simulator(rig, "smartgen-hmc4300"), Client(rig, broker.port)
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(
        rig, f"{scheme}://127.0.0.1:{port}/mqtt?token=secret", tables, f'ca_file = "{ca}"' if secure else ""
    )
    client.wait("g/info"), client.wait("g/telemetry")
    sim.tell("alarm 1 overspeed_warning on")
    client.event("g", "alarm_raised")
    assert run("send", "--config", gateway.file, "g", "mute").returncode == 0
    assert gateway.log.count("connected to") == 1 and "secret" not in gateway.log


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
