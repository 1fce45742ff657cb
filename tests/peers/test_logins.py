"""What the installer is told when a broker will not have us, and logins that are out of the ordinary."""

import contextlib
import select
import socket
import ssl
import subprocess
import threading

import pytest
from test_brokers import ABSENT, certificate

from rig import Client, Gateway, Mosquitto, Relay, Simulator, device, free_port, run, until


def with_users(rig, users, settings=""):
    passwords = rig.path("passwd")
    passwords.touch()
    for name, password in users.items():
        subprocess.run(["mosquitto_passwd", "-b", passwords, name, password], check=True)
    return Mosquitto(rig, f"allow_anonymous false\npassword_file {passwords}\n{settings}")


def serve(rig, answer):
    """Gives the port of a listener that hands each connection to `answer`."""
    listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))

    def accept():
        with contextlib.suppress(OSError):
            while near := listener.accept()[0]:
                with contextlib.suppress(OSError), near:
                    answer(near)

    threading.Thread(target=accept, daemon=True).start()
    return listener.getsockname()[1]


@pytest.mark.parametrize(
    ("setting", "remedy"), [("retain_available false", "set retain_available true"), ("max_qos 0", "set max_qos to 1")]
)
def test_a_broker_that_lacks_what_we_need_is_told_with_the_remedy(rig, setting, remedy):
    broker = Mosquitto(rig, f"allow_anonymous true\n{setting}")
    gateway = Gateway(rig, broker.url, ABSENT)
    gateway.says(remedy)
    # It has no will, so the broker lets it in, and only states its limits.
    assert remedy in run("send", "--config", gateway.file, "g", "mute").stderr
    Gateway(rig, broker.url, ABSENT, 'protocol = "3.1.1"').says("takes retained messages and QoS 1")


@pytest.mark.parametrize(
    ("head", "words"),
    [
        (b"\x20\x0f\x00\x8a", "have its owner lift the ban"),
        (b"\x20\x03\x00\x00\x00\xe0\x0e\x98", "its administrator ended the connection; ask why"),
    ],
)
def test_a_brokers_reason_string_is_logged_on_one_line(rig, head, words):
    def answer(near):
        near.recv(4096)
        near.sendall(head + b"\x0c\x1f\x00\x09bill\nowed")
        while near.recv(4096):
            pass

    Gateway(rig, f"mqtt://127.0.0.1:{serve(rig, answer)}", ABSENT).says(f"{words}. It says `bill\ufffdowed`")


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_a_missing_or_foreign_client_certificate_is_named(rig, version):
    (ca, _), _, port = certificate(rig, "ca"), certificate(rig, "other"), free_port()
    (cert, key), _ = certificate(rig, "broker", "ca", "IP:127.0.0.1"), certificate(rig, "pi", "other", "DNS:pi")
    limit = rig.path("openssl.cnf")
    limit.write_text(f"openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nMaxProtocol = TLSv{version}")
    secure = f"listener {port} 127.0.0.1\ncafile {ca}\ncertfile {cert}\nkeyfile {key}\nrequire_certificate true"
    Mosquitto(rig, f"allow_anonymous true\n{secure}", env={"OPENSSL_CONF": str(limit)})
    url, trust = f"mqtts://127.0.0.1:{port}", f'ca_file = "{ca}"\n'
    Gateway(rig, url, ABSENT, trust).says("wants a client certificate")
    Gateway(rig, url, ABSENT, f'{trust}cert_file = "pi.crt"\nkey_file = "pi.key"').says("a CA that it trusts")


def test_alpn_gets_through_a_port_that_is_shared_with_https(rig, broker, client):
    """OpenSSL plays AWS's port 443, which takes a client for MQTT only if it asks by that name."""
    cert, key = certificate(rig, "front")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])

    def answer(near):
        with context.wrap_socket(near, server_side=True) as secure:
            if not secure.selected_alpn_protocol():
                return
            with socket.create_connection(("127.0.0.1", broker.port)) as far:
                other = {secure: far, far: secure}
                while data := (source := select.select(other, [], [])[0][0]).recv(65536):
                    other[source].sendall(data)

    gateway = Gateway(rig, f"mqtts://127.0.0.1:{serve(rig, answer)}", ABSENT, f'ca_file = "{cert}"')
    gateway.says("mqtt.alpn")
    gateway.configure(ABSENT, f'ca_file = "{cert}"\nalpn = "x-amzn-mqtt-ca"')
    gateway.reload()
    assert client.wait("bridge/status") == "online"


def test_a_login_may_be_as_long_as_mqtt_allows_and_no_longer(rig, broker, client):
    connects = []
    relay = Relay(rig, broker.port, lambda packet: connects.append(packet) or True)
    name, password = "u" * 65535, "p" * 65535
    gateway = Gateway(rig, relay.url, ABSENT, f'username = "{name}"\npassword = "{password}"')
    assert client.wait("bridge/status") == "online"
    assert connects[0].endswith(b"\xff\xff" + name.encode() + b"\xff\xff" + password.encode())
    for keys in [f'username = "{name}u"', f'username = "u"\npassword = "{password}p"']:
        gateway.configure(ABSENT, keys)
        said = run("check", "--config", gateway.file).stderr
        assert "65535 bytes" in said and "uuu" not in said and "ppp" not in said


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_send_has_its_own_login_where_a_login_is_a_client_id(rig, protocol):
    users = {"gateway": "g", "viewer": "v", "operator": "hunter2"}
    broker = with_users(rig, users, "use_username_as_clientid true")
    client, sim = Client(rig, broker.port, login=("viewer", "v")), Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1, control="operate")
    gateway = Gateway(rig, broker.url, tables, f'username = "gateway"\npassword = "g"\nprotocol = "{protocol}"')
    client.wait("g/telemetry")
    file = rig.path("password")
    file.write_text("hunter2\r\n")

    def send(*flags, **env):
        env = {f"GENSET2MQTT_SEND_{key.upper()}": value for key, value in env.items()}
        sent = run("--log", "trace", "send", "--config", gateway.file, *flags, "g", "mute", env=env)
        assert "hunter2" not in sent.stdout + sent.stderr
        return sent

    assert send("--username", "operator", "--password-file", file).returncode == 0
    assert send(username="operator", password="hunter2").returncode == 0
    assert "check --username" in send("--username", "operator", password="wrong").stderr
    assert "no user" in send(password="hunter2").stderr
    assert "cannot read" in send("--username", "operator", "--password-file", rig.path("absent")).stderr
    assert gateway.log.count("connected to") == 1 and len(sim.writes()) == 2

    shared = send()
    assert shared.returncode != 0 and "use_username_as_clientid" in shared.stderr and "--username" in shared.stderr
    until(lambda: gateway.log.count("connected to") == 2)
    assert len(sim.writes()) == 2
