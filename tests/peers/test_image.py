"""The image and the Home Assistant app, built by buildah and run from it. The Supervisor is a mock."""

import contextlib
import fnmatch
import http.client
import http.server
import json
import os
import shutil
import subprocess
import threading

import psutil
import pytest
import yaml

from rig import REPO, Client, Gateway, Mosquitto, Rig, Simulator, device, free_port, run, until
from rig.gateway import BINARY
from rig.process import listens
from rig.slave import Pymodbus, slave

pytestmark = pytest.mark.xdist_group("image")
ARCH = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()


class Image:
    """One container of the image that a script's folder builds."""

    def __init__(self, rig, script, *arguments):
        self.folder = rig.path("context")
        subprocess.run(["strip", "-o", binary := rig.path("binary"), BINARY[-1]], check=True)
        subprocess.run([REPO / script, self.folder, f"{ARCH}={binary}"], check=True)
        self.buildah = ["buildah", "--storage-driver=vfs", f"--root={rig.path('s')}", f"--runroot={rig.path('r')}"]
        self.ask("build", "--isolation=chroot", "--format=docker", "--tag=built", *arguments, self.folder)
        self.settings = json.loads(self.ask("inspect", "--type=image", "built"))["Docker"]["config"]
        self.container = self.ask("from", "--pull-never", "built").strip()

    def ask(self, *arguments):
        return subprocess.check_output([*self.buildah, *arguments], text=True)

    def command(self, words, *options):
        return [*self.buildah, "run", "--isolation=chroot", *options, self.container, "--", *words]

    def run(self, words, *options):
        return subprocess.run(self.command(words, *options), capture_output=True, text=True, timeout=60)

    def is_healthy(self, *options):
        return self.run(self.settings["Healthcheck"]["Test"][1:], *options).returncode == 0

    def start(self, rig, replacements, *options):
        """Runs its own command, with loopback addresses in place of its own."""
        words = (self.settings.get("Entrypoint") or []) + self.settings["Cmd"]
        assert set(replacements) <= set(words)
        log = rig.path("gateway.log")
        buildah = rig.start(self.command([replacements.get(word, word) for word in words], *options), log)

        def find():
            assert buildah.poll() is None, log.read_text()
            children = psutil.Process(buildah.pid).children(recursive=True)
            with contextlib.suppress(psutil.NoSuchProcess):
                return next((child for child in children if child.name() == "genset2mqtt"), None)

        process = until(find, "the container")

        def stop():
            if process.is_running():
                process.terminate()
            return buildah.wait(20)

        rig.callback(stop)
        return process, log, stop


@pytest.fixture(scope="module")
def image():
    with Rig() as rig:
        yield Image(rig, "deploy/stage-image.sh")


@pytest.fixture(scope="module")
def app():
    with Rig() as rig:
        arch = {"arm64": "aarch64"}.get(ARCH, ARCH)
        yield Image(
            rig, "deploy/home-assistant/make-app.sh", f"--build-arg=BUILD_ARCH={arch}", "--build-arg=BUILD_VERSION=1"
        )


class Supervisor(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked += 1
        offer = self.server.offer
        is_known = (self.path, self.headers["Authorization"]) == ("/services/mqtt", "Bearer token")
        self.send_response((200 if offer else 400) if is_known else 401)
        self.end_headers()
        self.wfile.write(json.dumps({"result": "ok", "data": offer} if offer else {"result": "error"}).encode())


@pytest.fixture
def supervisor(rig):
    server = rig.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Supervisor))
    server.asked, server.offer = 0, None
    server.env = {"SUPERVISOR_API": f"http://127.0.0.1:{server.server_port}", "SUPERVISOR_TOKEN": "token"}
    threading.Thread(target=server.serve_forever, daemon=True).start()
    rig.callback(server.shutdown)
    return server


def status(port, path, source="127.0.0.1"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 10, (source, 0))) as connection:
        connection.request("GET", path)
        return connection.getresponse().status


def save(path, text):
    """In one step, as the gateway starts as soon as the file is there."""
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").rename(path)


def test_the_image_waits_for_set_up_and_then_does_the_main_job_without_root(rig, image, broker, client):
    line = Pymodbus(rig, slave(1, 75, {1: 0x0800, 22: 0x0063}))
    os.chmod(line.port, 0o666)
    port, config = free_port(), rig.path("config")
    config.mkdir()
    volume = f"--volume={config}:/etc/genset2mqtt"
    assert not image.is_healthy(volume)
    process, log, stop = image.start(rig, {"0.0.0.0:8485": f"127.0.0.1:{port}"}, volume)
    until(lambda: "enter the code" in log.read_text(), "the code")
    assert process.uids().effective == 65532 and image.is_healthy(volume) and status(port, "/") == 200
    root = f"/proc/{process.pid}/root"
    assert os.stat(f"{root}/var/lib/genset2mqtt").st_uid == 65532
    assert all(
        os.path.getsize(f"{root}/{file}")
        for file in ["etc/ssl/certs/ca-certificates.crt", "usr/share/zoneinfo/Asia/Shanghai"]
    )

    head = f'mqtt.url = "mqtt://localhost:{broker.port}"\nbuses.line.port = "{line.port.resolve()}"\n'
    save(config / "config.toml", head + device("g", "smartgen-hmc4300", 1, control="operate"))
    assert client.wait("g/telemetry")["values"]["coolant_temperature"] == 99
    assert client.wait("g/alarms")["severity"] == "shutdown"
    assert client.ask("g/command/reset")["status"] == "unconfirmed"
    assert line.writes() == ["01 05 00 05 FF 00 9C 3B"]
    assert image.is_healthy(volume) and not listens(port) and os.path.exists(f"{root}/var/lib/genset2mqtt/journal.db")
    assert stop() == 0 and not image.is_healthy(volume)


class Installed:
    """The app with its two folders, a simulated line, and a config that names no broker."""

    def __init__(self, rig, app, supervisor):
        self.rig, self.app, self.port = rig, app, free_port()
        self.config, self.data = rig.path("config"), rig.path("data")
        self.config.mkdir()
        self.data.mkdir()
        self.sim = Simulator(rig, "smartgen-hmc4300", "--tcp", "127.0.0.1:0")
        self.options = [f"--volume={self.config}:/config", f"--volume={self.data}:/data"]
        self.options += [f"--env={name}={value}" for name, value in supervisor.env.items()]
        self.manifest = yaml.safe_load((app.folder / "config.yaml").read_text())

    def start(self):
        addresses = {"0.0.0.0:8099": f"127.0.0.1:{self.port}", "172.30.32.2": "127.0.0.2"}
        _, self.log, self.stop = self.app.start(self.rig, addresses, *self.options)
        until(lambda: listens(self.port), "the page")

    def configure(self):
        http = f'[http]\nlisten = "127.0.0.1:{self.port}"\nclients = ["127.0.0.2"]\n'
        save(self.config / "config.toml", http + self.sim.bus() + device("g", "smartgen-hmc4300", 1))

    def hook(self, name):
        done = self.app.run(self.manifest[name].split(), *self.options)
        assert done.returncode == 0, done.stderr

    def history(self):
        return self.app.run(["genset2mqtt", "history", "--config=/config/config.toml"], *self.options).stdout.lower()

    def raise_alarm(self, alarm):
        self.sim.tell(f"alarm 1 {alarm}_shutdown on")
        until(lambda: alarm.replace("_", " ") in self.history().replace("_", " "), "the alarm in the journal")


def test_the_app_starts_with_no_broker_takes_the_supervisors_and_loses_no_event_at_a_boot(rig, app, supervisor):
    subprocess.run(["mosquitto_passwd", "-b", "-c", logins := rig.path("logins"), "addons", 'se"cret'], check=True)
    broker = Mosquitto(rig, f"password_file {logins}")
    client = Client(rig, broker.port, login=("addons", 'se"cret'))
    home = Installed(rig, app, supervisor)
    home.start()
    assert app.is_healthy(*home.options) and status(home.port, "/", "127.0.0.2") == 200
    home.hook("backup_pre")
    home.configure()
    until(lambda: supervisor.asked, "a question to the Supervisor")
    home.sim.polls(2)
    assert app.is_healthy(*home.options) and client.messages == []
    assert [status(home.port, "/", "127.0.0.2"), status(home.port, "/"), status(home.port, "/healthz")] == [
        200,
        403,
        200,
    ]

    supervisor.offer = {
        "host": "127.0.0.1",
        "port": broker.port,
        "ssl": False,
        "username": "addons",
        "password": 'se"cret',
    }
    client.wait("g/telemetry")
    assert home.stop() == 0 and "cret" not in home.log.read_text()

    supervisor.offer = None
    broker.stop()
    home.start()
    home.raise_alarm("emergency_stop")
    home.stop()
    broker.start()
    late = Client(rig, broker.port, login=("addons", 'se"cret'))
    home.start()
    late.wait("g/event", lambda event: event["type"] == "alarm_raised")


def test_a_restore_uses_the_snapshot_and_a_backup_cut_short_undoes_nothing(rig, app, supervisor):
    home = Installed(rig, app, supervisor)
    home.configure()
    home.start()
    home.raise_alarm("emergency_stop")
    home.hook("backup_pre")
    home.hook("backup_post")
    assert list(home.data.glob("snapshot*")) == []
    home.hook("backup_pre")
    backup = shutil.copytree(home.data, rig.path("backup"))
    for file in list(backup.iterdir()):
        if any(fnmatch.fnmatch(file.name, pattern) for pattern in home.manifest["backup_exclude"]):
            file.unlink()
    (backup / "journal.db").write_bytes(b"torn" * 4096)
    home.raise_alarm("overspeed")
    home.sim.process.kill()
    home.stop()
    home.start()
    assert "overspeed" in home.history()

    home.stop()
    shutil.rmtree(home.data)
    backup.rename(home.data)
    home.start()
    assert "emergency" in home.history() and "overspeed" not in home.history()


@pytest.mark.parametrize("has_token", [True, False])
def test_the_supervisor_is_not_asked_without_a_token_or_when_the_user_names_a_broker(
    rig, supervisor, broker, client, has_token
):
    supervisor.offer = {"host": "127.0.0.1", "port": Mosquitto(rig).port}
    sim = Simulator(rig, "smartgen-hmc4300")
    tables = sim.bus() + device("g", "smartgen-hmc4300", 1)
    gateway = Gateway(rig, broker.url, tables, env={**supervisor.env, "SUPERVISOR_TOKEN": "token" * has_token})
    client.wait("g/telemetry")
    assert supervisor.asked == 0 and run("health", "--config", gateway.file).stdout == "ok\n"
    gateway.file.write_text(f'state_dir = "{gateway.state}"\n{tables}')
    gateway.reload()
    sim.polls(3)
    assert supervisor.asked == has_token


def test_the_supervisor_finds_no_app_in_the_repository_that_it_cannot_build():
    files = subprocess.check_output(["git", "ls-files"], cwd=REPO, text=True).split("\n")
    assert not {"config.yaml", "config.yml", "config.json"} & {os.path.basename(file) for file in files}
