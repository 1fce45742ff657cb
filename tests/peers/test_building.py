"""Modbus TCP with mbpoll, metrics with Prometheus's own parser, and all the servers together."""

import asyncio
import csv
import http.client
import re
import socket
import ssl
import subprocess
import urllib.request

from bacpypes3.primitivedata import ObjectIdentifier
from prometheus_client.parser import text_string_to_metric_families

from rig import REPO, free_port, run, shortest_gap, until
from rig.frontend import FrontEnd
from rig.greedy import crowd
from rig.process import listens


def points(gateway):
    return {
        row["id"]: row
        for row in csv.DictReader(run("points", "--config", gateway.file).stdout.splitlines())
        if row["device"] == "g"
    }


def mbpoll(port, *arguments):
    done = subprocess.run(
        ["mbpoll", "-m", "tcp", "-p", str(port), "-0", "-1", "-o", "5", *map(str, arguments)],
        capture_output=True,
        text=True,
    )
    return done.stdout + done.stderr


def test_mbpoll_reads_the_manuals_register_and_gets_0b_when_the_slave_dies(site, client):
    port = free_port()
    sim, gateway = site(tables=f"[modbus_server]\nlisten = {port}", control="operate", unit_id=17)
    sim.tell("poke 1 holding 22 99")
    row = points(gateway)["coolant_temperature"]
    assert [row[key] for key in ["unit", "mqtt_topic", "modbus_unit", "modbus_address", "scale"]] == [
        "°C",
        "genset2mqtt/g/telemetry",
        "17",
        "22",
        "1",
    ]
    until(lambda: "[22]: \t99" in mbpoll(port, "-a", 17, "-r", 22, "127.0.0.1"))
    assert "[22]: \t99" in mbpoll(port, "-a", 255, "-r", 22, "127.0.0.1")
    assert "Gateway path unavailable" in mbpoll(port, "-a", 1, "-r", 22, "127.0.0.1")
    assert "Illegal data address" in mbpoll(port, "-a", 17, "-r", 75, "127.0.0.1")
    assert "Illegal function" in mbpoll(port, "-a", 17, "-t", 0, "-r", 0, "127.0.0.1", 1)
    sim.tell("silence 1 on")
    client.wait("g/availability", lambda state: state == "offline")
    assert "Target device failed to respond" in mbpoll(port, "-a", 17, "-r", 22, "127.0.0.1")
    assert sim.writes() == []


def test_the_modbus_server_checks_quantities_and_limits_its_clients(site):
    port = free_port()
    _, gateway = site(
        "kutai-gc4k",
        tables=f'[modbus_server]\nlisten = {port}\nmax_connections = 2\nidle_timeout = "3s"\n'
        'clients = ["127.0.0.0/31"]',
    )

    def connect(source="127.0.0.1"):
        return socket.create_connection(("127.0.0.1", port), 20, (source, 0))

    assert connect("127.0.0.2").recv(1) == b""
    gateway.says("127.0.0.2 is turned away: it is not in `clients`")
    first, second = connect(), connect()
    assert connect().recv(1) == b""
    for request, reply in [
        ("01 0000 0005", "01 01 02"),
        ("02 0000 0004", "02 01 03"),
        ("04 0010 0001", "04 02 00fe"),
        ("03 0000 0000", "83 03"),
        ("03 0000 007e", "83 03"),
        ("01 0000 07d1", "81 03"),
        ("05 0000 ffff", "85 01"),
        ("0f 0000 ffff 01 00", "8f 01"),
    ]:
        pdu = bytes.fromhex(request)
        first.sendall(bytes([0, 9, 0, 0, 0, len(pdu) + 1, 1]) + pdu)
        assert first.recv(300)[7:] == bytes.fromhex(reply)
    assert second.recv(1) == b""


def metrics(port):
    text = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    families = list(text_string_to_metric_families(text))
    assert all(family.type in ("gauge", "counter") and family.documentation for family in families)
    return {
        (s.name[12:], *sorted(set(s.labels.values()) - {"g"})): s.value for family in families for s in family.samples
    }


def test_metrics_parse_and_what_is_unknown_is_absent(site, client):
    port, label = free_port(), 'a "b" \\ c'
    sim, _ = site("kutai-gcu-5k", tables=f"[http]\nlisten = {port}", label=label)
    sim.tell("poke 1 input 17 0xFFFF", "poke 1 input 18 805", "alarm 1 overspeed_warning on")
    client.wait("g/alarms", lambda alarms: alarms["active"])
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["fuel_level"] is None)
    found = metrics(port)
    assert (found["reading_oil_pressure_pascals",], found["reading_run_seconds_total",]) == (555_000, 412.5 * 3600)
    assert (
        found["device_up",] == found["reading_mode", "auto"] == found["device_info", label, "kutai-gcu-5k", "line"] == 1
    )
    assert ("reading_fuel_level_ratio",) not in found and found["alarm_active", "overspeed_shutdown", "shutdown"] == 0
    sim.tell("silence 1 on")
    client.wait("g/availability", lambda state: state == "offline")
    found = metrics(port)
    assert [key for key in found if key[0].startswith(("reading", "alarm"))] == [
        ("alarm_active", "overspeed_warning", "warning")
    ]
    assert (
        found["device_up",] == 0
        and found["device_poll_age_seconds",] > 1
        and found["bus_errors_total", "line", "timeout"] == 3
    )


def test_the_common_bits_are_the_controllers_own(site, client):
    port = free_port()
    sim, _ = site("smartgen-fpc915", tables=f"[http]\nlisten = {port}")
    sim.tell("poke 1 holding 1 1", "poke 1 holding 0 3")
    client.event("g", "alarm_raised")
    active = {key[1] for key, value in metrics(port).items() if key[0] == "alarm_active" and value}
    assert active == {"common_alarm", "common_shutdown", "emergency_stop_shutdown"}


def test_a_taken_port_stops_nothing_else_and_is_had_once_it_is_free(site, client):
    ports = {name: free_port() for name in ["http", "modbus_server", "bacnet"]}
    holders = {
        name: socket.socket(type=socket.SOCK_DGRAM if name == "bacnet" else socket.SOCK_STREAM) for name in ports
    }
    for name, holder in holders.items():
        holder.bind(("127.0.0.1", ports[name]))
    sim, _ = site(tables="".join(f"[{name}]\nlisten = {port}\n" for name, port in ports.items()))
    outlets = client.wait("bridge/health")["outlets"]
    assert all(not outlets[name]["listening"] and f":{port}" in outlets[name]["error"] for name, port in ports.items())
    sim.tell("alarm 1 overspeed_shutdown on")
    client.event("g", "alarm_raised")
    for name, holder in holders.items():
        holder.close()
        client.wait("bridge/health", lambda h, name=name: h["outlets"][name] == {"listening": True, "error": None})
    assert metrics(ports["http"])["outlet_up", "bacnet"] == 1


def test_fifty_greedy_clients_add_no_request_and_hold_back_no_alarm(site, client):
    """The benchmark measures the latency under the same crowd."""
    ports = {"http": free_port(), "modbus": free_port(), "bacnet": free_port()}
    tables = "[http]\nlisten = {http}\n[modbus_server]\nlisten = {modbus}\n[bacnet]\nlisten = {bacnet}".format(**ports)
    sim, gateway = site(tables=tables)
    usual = {request.request for request in sim.requests()}
    threads = crowd(ports, 12)
    for count in range(1, 5):
        sim.tell(f"alarm 1 input_{count}_warning on")
        client.event("g", "alarm_raised", count)
    for thread in threads:
        thread.join()
    assert {request.request for request in sim.requests()} == usual and shortest_gap(sim.requests()) >= 0.5
    assert metrics(ports["http"])["bus_errors_total", "line", "timeout"] == 0
    assert "[22]" in mbpoll(ports["modbus"], "-r", 22, "127.0.0.1")

    async def name():
        return await FrontEnd(ports["bacnet"]).read(ObjectIdentifier("analog-input,10007"), "object-name")

    assert asyncio.run(name()) == "g.engine_speed" and len(gateway.log.splitlines()) < 20


def test_the_page_is_served_through_nginx_as_the_docs_set_it_up(rig, site):
    docs = (REPO / "docs/guides/web-page.md").read_text()
    [keys], [server] = re.findall(r"host_names = .*", docs), re.findall(r"```nginx\n(.*?)```", docs, re.DOTALL)
    port, outer, folder, name = free_port(), free_port(), rig.folder, "gensets.example.org"
    site(tables=f"[http]\nlisten = {port}\n{keys}")
    new = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout gensets.key -out gensets.crt"
    subprocess.run(new.split(), check=True, capture_output=True, cwd=folder)
    for theirs, ours in [("443", f"127.0.0.1:{outer}"), ("8485", str(port)), ("/etc/nginx", str(folder))]:
        server = re.sub(rf"(?<=[ :]){theirs}\b", ours, server)
    spools = "".join(f"{kind}_temp_path spool;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main = "daemon off; master_process off; pid nginx.pid; events {}"
    (folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {spools} {server} }}")
    rig.start(["nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf"])
    until(lambda: listens(outer), "nginx")
    trust = ssl.create_default_context(cafile=folder / "gensets.crt")
    trust.check_hostname = False

    def status(host, path):
        connection = http.client.HTTPSConnection("127.0.0.1", outer, timeout=10, context=trust)
        connection.request("GET", path, headers={"Host": host})
        with connection.getresponse() as response:
            return response.status

    assert [status(name, path) for path in ("/", "/api/devices", "/metrics")] == [200] * 3
    assert status("other.example.org", "/") == 403
