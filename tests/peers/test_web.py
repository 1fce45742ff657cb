"""The page in Chromium, and its server."""

import base64
import http.client
import json
import re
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


def a_hundred_hours():
    """Coolant at 20 °C and then, after a gap, at 100 °C, with one mark of each kind but a shutdown."""
    times = [1_780_000_000 // 3600 * 3600 + 3600 * hour for hour in range(100)]
    mean = [20] * 40 + [None] * 20 + [100] * 40
    return {
        "label": "Coolant temperature",
        "unit": "°C",
        "step": 3600,
        "t": times,
        "min": [value and value - 10 for value in mean],
        "mean": mean,
        "max": [value and value + 5 for value in mean],
        "marks": [
            {"kind": "refill", "from": times[10], "to": None, "label": "Refuelled"},
            {"kind": "run", "from": times[60], "to": times[80], "label": "Run"},
            {"kind": "warning", "from": times[90], "to": None, "label": LABEL},
        ],
    }


def test_a_plot_under_a_sub_path_reads_out_values_gaps_and_marks_and_keeps_its_choice(site, page):
    port = free_port()
    site("smartgen-hsc941", top='units = "us"', tables=f"[http]\nlisten = {port}")
    refill = {"type": "refuelled", "ts": "2026-06-01T10:00:00Z", "fuel_before": 31, "fuel_after": 95, "litres": 320}
    errors, asked = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    page.on("request", lambda request: asked.append(request.url))
    page.route("**/sub/**", lambda route: route.continue_(url=route.request.url.replace("/sub/", "/")))
    page.route(re.compile(r"trends\?"), lambda route: route.fulfill(json=a_hundred_hours()))
    page.route("**/events", lambda route: route.fulfill(json=[refill]))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"http://127.0.0.1:{port}/sub/#/g")
    expect(page.locator(".log").last).to_contain_text("Refuelled31 % → 95 % · added 320 L")

    page.locator(".tile", has_text="Coolant temperature").click()
    page.get_by_role("button", name="Year").click()
    expect(page.locator(".trend")).to_have_attribute("aria-busy", "false")
    plot, readout = page.get_by_role("slider"), page.locator(".readout")
    expect(readout).to_contain_text("Least 50°F Mean 140°F Greatest 221°F")
    expect(plot.locator("text.value")).to_have_text(["°F", "50", "100", "150", "200", "250"])
    expect(page.locator(".trend li")).to_have_text(["Mean", "Least to greatest", "Run", "Warning", "Refill"])
    assert plot.locator(".mean").get_attribute("d").count("M") == 2
    plot.hover(position={"x": plot.bounding_box()["width"] * 0.56, "y": 80})
    expect(readout).to_contain_text("No readings")
    plot.press("Home")
    expect(readout).to_contain_text("Least 50°F Mean 68°F Greatest 77°F")
    plot.press("End")

    # Several updates of the page later, all is as it was left, and the year has been fetched once.
    for _ in range(6):
        page.wait_for_event("request", lambda request: request.url.endswith("/overview"))
    expect(plot).to_be_focused()
    expect(readout).to_contain_text(f"{LABEL}Least 194°F Mean 212°F")
    assert "Refuelled" not in readout.inner_text()
    expect(page.get_by_role("combobox")).to_have_value("coolant_temperature")
    assert sum("since=365d" in url for url in asked) == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert errors == [] and all(url.startswith(f"http://127.0.0.1:{port}/sub/") for url in asked)

    page.route(re.compile(r"trends\?"), lambda route: route.fulfill(status=503), times=1)
    page.get_by_role("combobox").select_option("oil_pressure")
    expect(page.locator(".trend")).to_contain_text("The trend cannot be read")
    expect(plot).to_be_visible()


def test_the_gateways_own_trend_is_plotted_with_its_alarm_and_can_be_downloaded(site, page):
    port = free_port()
    sim, _ = site("smartgen-hsc941", tables=f"[http]\nlisten = {port}")
    sim.tell("alarm 1 overspeed_shutdown on")
    page.goto(f"http://127.0.0.1:{port}/#/g")
    page.get_by_role("button", name="Hour").click()
    expect(page.locator(".readout")).to_contain_text("Mean 25.4V")
    expect(page.locator(".canvas .mark.shutdown")).to_be_visible()
    page.get_by_role("slider").press("End")
    expect(page.locator(".readout")).to_contain_text("Overspeed shutdown")
    with page.expect_download() as download:
        page.get_by_text("Download CSV").click()
    assert "25.4,25.4,25.4" in download.value.path().read_text()
    for option in page.locator(".trend option").all():
        assert get(port, f"/api/devices/g/trends?id={option.get_attribute('value')}")[0] == 200
    expect(page.get_by_role("combobox")).to_contain_text("Battery voltage at rest")
