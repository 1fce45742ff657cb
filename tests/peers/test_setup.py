"""The set-up page in Chromium, from no config to a running gateway, and who it lets in."""

import contextlib
import http.client
import json
import os
import re
import shutil
import socket
import socketserver
import threading
import tomllib

import pytest
from playwright.sync_api import expect, sync_playwright

from rig import Simulator, device, free_port, run, shortest_gap, until
from rig.gateway import BINARY
from rig.inboxes import MailServer
from rig.process import listens

PREFIX = "/api/hassio_ingress/token"
PASSWORD = "a long: one ü"
SITE = "Harbour <img src=x> 泵房"
POSTS = ["/api/scan", "/api/watch", "/api/try/broker", "/api/try/notify", "/api/save"]
ONE = [{"address": 1, "profile": "smartgen-hsc941"}]


class Unconfigured:
    """A gateway that is offered a set-up page."""

    def __init__(self, rig, *options, config=None, **env):
        self.port, self.file, self.log = free_port(), rig.path("config.toml"), rig.path("gateway.log")
        command = [*BINARY, "run", "--config", self.file, "--setup", f"127.0.0.1:{self.port}", *options]
        if config:
            self.file.write_text(config)
        rig.start(command, self.log, env={**os.environ, "GENSET2MQTT_STATE_DIR": str(rig.path("state")), **env})
        if not config:
            until(lambda: "set-up: open" in self.log.read_text(), "the set-up page")
            self.code = "ingress" if options else re.findall(r"the code (\d{4}-\d{4})", self.log.read_text())[0]

    def ask(self, path, body=None, code=None, peer="127.0.0.1", method=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30, source_address=(peer, 0))
        headers |= {"Content-Type": "application/json"} | ({"X-Setup-Code": code} if code else {})
        with contextlib.closing(connection):
            text = None if body is None else json.dumps(body)
            connection.request(method or ("GET" if body is None else "POST"), path, text, headers)
            response = connection.getresponse()
            response.text = response.read().decode()
            return response

    def scan(self, sim):
        assert self.ask("/api/scan", {"port": sim.port, "addresses": "1", "baud": "9600"}, self.code).status == 200
        until(lambda: json.loads(self.ask("/api/state", code=self.code).text)["scan"]["found"], "the scan")

    @property
    def wrong_code(self):
        return f"{(int(self.code[0]) + 1) % 10}{self.code[1:]}"


def ingress(rig, port):
    """Takes the prefix off, as Home Assistant does. Gives its URL, and the requests that strayed from the prefix."""
    strays = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError, ValueError):
                method, path, _ = self.rfile.readline().decode().split()
                headers = http.client.parse_headers(self.rfile)
                body = self.rfile.read(int(headers.get("Content-Length", 0)))
                if not path.startswith(f"{PREFIX}/"):
                    strays.append(path)
                    return
                if not listens(port):
                    self.wfile.write(b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
                    return
                kept = "".join(f"{name}: {value}\r\n" for name, value in headers.items() if name != "Connection")
                head = f"{method} {path.removeprefix(PREFIX)} HTTP/1.1\r\n{kept}Connection: close\r\n\r\n"
                with socket.create_connection(("127.0.0.1", port)) as gateway:
                    gateway.sendall(head.encode() + body)
                    while data := gateway.recv(65536):
                        self.wfile.write(data)

    server = rig.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler))
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    rig.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_address[1]}{PREFIX}/", strays


@pytest.fixture
def phone():
    """Opens a URL in a language. It knows the password that the gateway's page will ask for."""
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    expect.set_options(timeout=30_000)
    errors = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)

        def visit(url, locale="en-GB"):
            login = {"username": "anyone", "password": PASSWORD}
            page = browser.new_page(viewport={"width": 360, "height": 740}, locale=locale, http_credentials=login)
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(url)
            return page

        yield visit
    assert errors == []


def press(page, name):
    """The step that is left must fit a phone, have a label on each field, and show users' text as text."""
    button = page.get_by_role("button", name=name, exact=True)
    expect(button).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("input, select").evaluate_all("all => all.every(field => field.labels.length === 1)")
    assert page.locator("main img").count() == 0
    button.click()


def fill(page, texts):
    for label, text in texts.items():
        page.get_by_label(label, exact=True).fill(text)


@pytest.mark.parametrize("door", ["code", "ingress"])
def test_a_phone_goes_from_no_config_to_readings_a_mail_and_topics(rig, broker, client, phone, door):
    sim, mail = Simulator(rig, "smartgen-hsc941", "smartgen-fpc915"), MailServer(rig)
    options = ["--ingress", "127.0.0.1"] if door == "ingress" else []
    gateway = Unconfigured(rig, *options, SSL_CERT_FILE=str(mail.ca))
    url, strays = ingress(rig, gateway.port) if options else (f"http://127.0.0.1:{gateway.port}/", [])
    page = phone(url)
    if door == "code":
        fill(page, {"Set-up code": gateway.wrong_code})
        press(page, "Next")
        expect(page.locator("main")).to_contain_text("That is not the code")
        fill(page, {"Set-up code": gateway.code})
        press(page, "Next")

    page.get_by_label("Port", exact=True).select_option(label="Another serial port")
    page.get_by_text("Addresses and baud rate").click()
    fill(page, {"Path of the port": sim.port, "Addresses to try": "1-2"})
    page.get_by_label("Baud rate").select_option("9600")
    assert sim.requests() == []
    press(page, "Scan")

    first, second = (page.locator(f"[data-address='{address}']") for address in (1, 2))
    expect(first.locator(".rows")).to_contain_text(re.compile(r"Battery voltage\d+(\.\d+)? V"))
    expect(first.get_by_label("Model")).to_have_value("smartgen-hsc941")
    sim.tell("alarm 1 overspeed_shutdown on")
    expect(first).to_contain_text("Overspeed shutdown")
    sim.tell("alarm 1 overspeed_shutdown off")
    page.get_by_label("Units").select_option("us")
    expect(first).to_contain_text("°F")
    second.get_by_label("Model").select_option("")
    expect(second.locator(".rows")).to_have_count(0)
    second.get_by_label("Model").select_option("smartgen-fpc915")
    expect(second.locator(".pill")).to_have_text("Live")
    press(page, "They match")

    fill(page, {"Name of the site": SITE})
    fill(first, {"Name of the set": "East set"})
    fill(second, {"Name of the set": "Fire pump"})
    second.get_by_label("Routine test").select_option("nfpa25")
    press(page, "中文")
    expect(page.get_by_label("站点名称")).to_have_value(SITE)
    press(page, "English")
    press(page, "Next")

    page.get_by_label("Send by").select_option(label="Mail")
    fill(page, {"Mail server": f"127.0.0.1:{mail.port}", "From": mail.USER, "To": "duty@example.com, b@example.com"})
    fill(page, {"Mail user name (optional)": mail.USER, "Mail password (optional)": "mistyped"})
    press(page, "Send a trial message")
    expect(page.locator("main")).to_contain_text("It was not sent.")
    fill(page, {"Mail password (optional)": mail.PASSWORD})
    press(page, "Send a trial message")
    expect(page.locator("main")).to_contain_text("It was sent.")
    assert mail.recipients == ["duty@example.com", "b@example.com"] and SITE in mail.mails[0]["Subject"]
    fill(page, {"Broker address": broker.url})
    page.reload()
    press(page, "Back")
    press(page, "Go on with the last scan")
    press(page, "They match")
    press(page, "Next")
    expect(page.get_by_label("Mail password (optional)")).to_have_value("")
    fill(page, {"Mail password (optional)": mail.PASSWORD})
    press(page, "Try the broker")
    expect(page.locator("main")).to_contain_text("The broker works.")
    press(page, "Next")

    if door == "code":
        fill(page, {"Password for the gateway's page": PASSWORD, "The password again": "another one"})
        press(page, "Save and start")
        expect(page.locator("main")).to_contain_text("The two passwords differ.")
        fill(page, {"The password again": PASSWORD})
    assert not gateway.file.exists() and client.messages == []
    press(page, "Save and start")

    expect(page.locator("[data-device=east_set]")).to_contain_text("Battery voltage")
    assert client.wait("east_set/telemetry")["values"]["battery_voltage"] > 0
    assert client.wait("fire_pump/info")["profile"] == "smartgen-fpc915"
    sim.tell("alarm 2 overspeed_shutdown on")
    until(lambda: any("Fire pump: SHUTDOWN" in each["Subject"] for each in mail.mails), "the alarm's mail")
    config = tomllib.loads(gateway.file.read_text())
    assert (config["site"]["name"], config["units"]) == (SITE, "us")
    assert config["devices"]["fire_pump"]["routine_test"] == {"standard": "nfpa25"}
    assert not any("control" in table for table in config["devices"].values())
    assert sim.writes() == [] and shortest_gap(sim.requests()) >= 0.5
    assert strays == [] and page.url == url and page.evaluate("sessionStorage.length") == 0
    assert not any(secret in gateway.log.read_text() for secret in (PASSWORD, mail.PASSWORD, "mistyped"))
    assert gateway.ask("/api/devices").status == (401 if door == "code" else 200)
    assert gateway.ask("/api/devices", peer="127.0.0.2").status == (401 if door == "code" else 403)
    assert gateway.ask("/api/scan", {"port": sim.port}, gateway.code).status in (401, 404, 405)


def test_a_missing_port_and_a_silent_line_get_advice_in_the_browsers_language(rig, phone):
    sim, gateway = Simulator(rig, "smartgen-hsc941@5", "--tcp", "127.0.0.1:0"), Unconfigured(rig)
    page = phone(f"http://127.0.0.1:{gateway.port}/", "zh-CN")
    fill(page, {"设置码": gateway.code})
    press(page, "下一步")
    page.get_by_label("端口", exact=True).select_option(label="其他串口")
    page.get_by_text("地址和波特率").click()
    fill(page, {"串口路径": str(rig.path("unplugged")), "要扫描的地址": "1"})
    press(page, "扫描")
    expect(page.locator(".note")).to_contain_text(re.compile("无法使用此端口.*unplugged"))
    press(page, "上一步")
    expect(page.get_by_label("要扫描的地址")).to_have_value("1")
    page.get_by_label("端口", exact=True).select_option("rtu+tcp://")
    fill(page, {"IP 地址和端口": sim.port.removeprefix("rtu+tcp://")})
    press(page, "扫描")
    expect(page.locator("main")).to_contain_text("对调 A、B 两根线")
    press(page, "上一步")
    fill(page, {"要扫描的地址": "5"})
    press(page, "扫描")
    expect(page.locator("[data-address='5'] .rows")).to_contain_text("电压")
    assert sim.writes() == [] and shortest_gap(sim.requests()) >= 0.5


def test_nothing_is_given_or_done_without_the_code_and_guesses_are_limited(rig):
    sim, gateway = Simulator(rig, "smartgen-hsc941"), Unconfigured(rig)
    for code in (None, "ingress", gateway.wrong_code):
        answers = [gateway.ask("/api/state", code=code), *(gateway.ask(at, {"port": sim.port}, code) for at in POSTS)]
        assert [(each.status, list(json.loads(each.text))) for each in answers] == [(401, ["error"])] * 6
    # Another site's page could send the header only if this allowed it.
    asked = {"Origin": "http://other.example", "Access-Control-Request-Headers": "x-setup-code"}
    assert gateway.ask("/api/save", method="OPTIONS", **asked).getheader("Access-Control-Allow-Origin") is None
    guesses = [gateway.ask("/api/state", code=gateway.wrong_code).status for _ in range(6)]
    assert guesses == [401] * 4 + [429] * 2
    assert gateway.ask("/api/state", code=gateway.code, peer="127.0.0.2").status == 429
    assert sim.requests() == [] and not gateway.file.exists()


def test_under_ingress_another_peer_and_a_post_without_the_header_are_refused(rig):
    sim, gateway = Simulator(rig, "smartgen-hsc941"), Unconfigured(rig, "--ingress", "127.0.0.1")
    assert gateway.ask("/api/state", code="ingress").status == 200
    assert [gateway.ask(path, code="ingress", peer="127.0.0.2").status for path in ("/", "/api/state")] == [403, 403]
    for path in POSTS:
        assert gateway.ask(path, {"port": sim.port}, "ingress", "127.0.0.2").status == 403
        assert gateway.ask(path, {"port": sim.port}).status == 401
    assert sim.requests() == [] and not gateway.file.exists()


def test_what_is_typed_stays_text_and_neither_a_command_nor_control_can_be_set(rig):
    sim, gateway, ran = Simulator(rig, "smartgen-hsc941"), Unconfigured(rig), rig.path("ran")
    gateway.scan(sim)
    command = {"notify": {"type": "command", "command": f"touch {ran}"}}
    assert "command" in gateway.ask("/api/try/notify", {"devices": ONE, **command}, gateway.code).text
    for more in (command, {"devices": [{**ONE[0], "control": "operate"}]}, {"password": "short"}):
        refusal = gateway.ask("/api/save", {"devices": ONE, "password": PASSWORD, **more}, gateway.code)
        assert refusal.status in (400, 422) and not gateway.file.exists() and not ran.exists()

    name, password = "a\" \\ ''' # [x] 泵 control = \"operate", '"\n[notify.x]\ntype = "command"\n#'
    answers = {"site": name, "password": password, "devices": [{**ONE[0], "label": name}]}
    assert gateway.ask("/api/save", answers, gateway.code).status == 200
    config = tomllib.loads(gateway.file.read_text())
    assert (config["site"], config["http"]["password"]) == ({"name": name}, password) and "notify" not in config
    assert list(config["devices"].values()) == [{**ONE[0], "bus": "line", "label": name}]
    assert gateway.file.stat().st_mode & 0o077 == 0 and run("check", "--config", gateway.file).returncode == 0
    until(lambda: "the gateway starts" in gateway.log.read_text(), "the hand-over")
    sim.polls(3)
    assert sim.writes() == [] and shortest_gap(sim.requests()) >= 0.5


def test_with_a_config_the_flag_does_nothing(rig, broker, client):
    sim = Simulator(rig, "smartgen-hsc941")
    config = f'[mqtt]\nurl = "{broker.url}"\n{sim.bus()}{device("g", "smartgen-hsc941", 1)}'
    gateway = Unconfigured(rig, config=config)
    client.wait("g/telemetry")
    assert not listens(gateway.port) and "set-up" not in gateway.log.read_text()
    assert gateway.file.read_text() == config
