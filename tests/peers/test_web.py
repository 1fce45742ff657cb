"""The page in Chromium, and its server."""

import base64
import http.client
import json
import shutil
import socket

import pytest
from playwright.sync_api import expect, sync_playwright

from rig import Gateway, Simulator, device, free_port, until

LABEL = "<script>document.title='x'</script><img src=x>"


@pytest.fixture
def page():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet).new_page()


def get(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read()


def test_the_page_follows_alarms_devices_and_the_gateway_without_a_reload(rig, broker, client, page):
    port, sim = free_port(), Simulator(rig, "smartgen-hmc4300", "smartgen-hsc941")
    tables = device("a", "smartgen-hmc4300", 1, label=LABEL) + device("b", "smartgen-hsc941", 2)
    gateway = Gateway(rig, broker.url, f"{sim.bus()}{tables}[http]\nlisten = {port}")
    client.wait("b/telemetry")
    errors, requests, loads = [], [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.on("load", lambda _: loads.append(1))
    page.goto(f"http://127.0.0.1:{port}/")
    a, b = (page.locator(f"[data-device={name}]") for name in "ab")
    expect(a.locator("h3")).to_have_text(LABEL)
    assert page.locator("main script, main img").count() == 0

    sim.tell("alarm 2 overspeed_shutdown on")
    expect(b.locator(".alarm.shutdown")).to_contain_text("Overspeed shutdown")
    expect(page.locator("[data-device]").first).to_have_attribute("data-device", "b")
    sim.tell("silence 1 on")
    expect(a).to_contain_text("no reply at address 1")
    expect(a.locator(".figures")).to_have_css("filter", "grayscale(1)")
    expect(b.locator(".figures")).to_have_css("filter", "none")

    page.set_viewport_size({"width": 360, "height": 740})
    b.click()
    expect(page.locator(".log").last).to_contain_text("Alarm raised")
    expect(page.locator(".checks li", has_text="shutdowns")).to_contain_text("Not OK")
    expect(page.locator(".tile", has_text="Battery voltage").locator("path")).to_be_attached()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    gateway.stop()
    expect(page.locator("#lost")).to_contain_text("No contact with the gateway")
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    assert (errors, loads) == ([], [1]) and all(url.startswith(f"http://127.0.0.1:{port}/") for url in requests)


def test_the_page_follows_the_language_and_works_behind_its_password(site, page):
    port = free_port()
    site("kutai-gc4k", top='language = "zh"', tables=f'[http]\nlisten = {port}\npassword = "a:b"')
    page.goto(f"http://anyone:a%3Ab@127.0.0.1:{port}/#/g")
    expect(page.locator("main")).to_contain_text("电瓶电压过低告警")
    expect(page.locator("main")).to_contain_text("全部读数")
    wrong = "Basic " + base64.b64encode(b"x:a").decode()
    assert [get(port, path, Authorization=wrong)[0] for path in ["/", "/api/devices", "/metrics", "/healthz"]] == [
        401,
        401,
        401,
        200,
    ]


def test_the_server_is_read_only_on_loopback_and_caps_its_connections(site):
    port = free_port()
    sim, _ = site(control="operate", tables=f"[http]\nlisten = {port}\nmax_connections = 3")
    [shown] = json.loads(get(port, "/api/devices")[1])
    assert (shown["id"], shown["availability"], shown["telemetry"]["values"]["battery_voltage"]) == (
        "g",
        "online",
        25.4,
    )
    assert get(port, "/api/devices/g/start", "POST")[0] == 405 and sim.writes() == []
    assert (get(port, "/api/devices/h")[0], get(port, "/", Host="rebound.example")[0]) == (404, 403)
    with socket.socket() as other:
        assert other.connect_ex(("127.0.0.2", port)) != 0
    held = [socket.create_connection(("127.0.0.1", port), 30) for _ in range(4)]
    assert held[3].recv(12) == b"HTTP/1.1 503"
    until(lambda: held[0].recv(100) == b"", "an idle connection to be closed")
    assert get(port, "/healthz") == (200, b"ok\n")


def test_readiness_comes_first_and_leads_to_a_report_in_the_owners_units(site, page):
    port = free_port()
    sim, _ = site("smartgen-hsc941", top='units = "us"', tables=f"[http]\nlisten = {port}", label=LABEL)
    errors = []
    page.on("console", lambda message: errors.append(message.text) if "Policy" in message.text else None)
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#summary .pill").first).to_have_text("All ready")
    expect(page.locator(".figures").first).to_contain_text("100.4°F")
    sim.tell("press 1 stop")
    expect(page.locator(".verdict.not_ready")).to_contain_text("Not in auto")
    page.locator("[data-device=g]").click()
    page.get_by_text("Report for the last year").click()
    expect(page.locator("h1")).to_have_text(LABEL)
    expect(page.locator(".calendar")).to_have_css("table-layout", "fixed")
    expect(page.locator(".list tr", has_text="still open")).to_contain_text("Not in auto")
    assert [get(port, f"/report?{query}")[0] for query in ["device=x", "since=soon", "sinse=1d"]] == [404, 400, 400]
    assert errors == []
