"""BACnet, as bacpypes3 sees it."""

import asyncio
import csv
import re
import socket
import subprocess

import psutil
import pytest
from bacpypes3.apdu import (
    AddListElementRequest,
    ErrorRejectAbortNack,
    GetAlarmSummaryRequest,
    GetEventInformationRequest,
    RemoveListElementRequest,
    SubscribeCOVPropertyRequest,
    confirmed_request_types,
)
from bacpypes3.basetypes import Destination, EngineeringUnits, Recipient, ServicesSupported, TimeStamp
from bacpypes3.constructeddata import Any, ListOf
from bacpypes3.errors import ExecutionError
from bacpypes3.ipv4.app import BBMDApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address
from bacpypes3.primitivedata import ObjectIdentifier, ObjectType

from rig import REPO, Gateway, Simulator, device, free_port, run
from rig.frontend import DEVICE, Change, FrontEnd, acknowledgement, eventually
from rig.gateway import BINARY

PUMP = "smartgen-fpc915"
CLASSES = [ObjectIdentifier(f"notification-class,{n}") for n in (1, 2, 3)]


def objects_of(gateway):
    rows = csv.DictReader(run("points", "--config", gateway.file).stdout.splitlines())
    return {f"{r['device']}.{r['id']}": ObjectIdentifier(r["bacnet_object"]) for r in rows if r["bacnet_object"]}


def play(story):
    asyncio.run(asyncio.wait_for(story(), 240))


def test_it_is_found_read_and_never_written_and_shows_a_fault_when_the_slave_dies(site, client):
    port = free_port()
    sim, gateway = site(tables=f"[bacnet]\nlisten = {port}", control="operate", label="Port engine")
    sim.tell("poke 1 holding 22 99", "poke 1 holding 23 32766", "alarm 1 overspeed_shutdown on")
    client.wait("g/telemetry", lambda telemetry: telemetry["values"]["oil_temperature"] is None)
    client.event("g", "alarm_raised")
    objects = objects_of(gateway)
    assert all(each.laddr.ip.startswith("127.") for each in psutil.Process(gateway.process.pid).net_connections("udp"))

    async def story():
        front = FrontEnd(port)

        async def read(name, *properties):
            found = await front.read_property_multiple(front.server, [objects[f"g.{name}"], list(properties)])
            return [str(value) for *_, value in found]

        assert [each.iAmDeviceIdentifier for each in await front.who_is(address=front.server)] == [DEVICE]
        [found] = await front.who_has(object_name="g.running", address=front.server)
        assert found.objectIdentifier == objects["g.running"]
        count = await front.read(DEVICE, "object-list", 0)
        listed = [await front.read(DEVICE, "object-list", index + 1) for index in range(count)]
        assert listed == [DEVICE, *objects.values(), *CLASSES] == list(await front.read(DEVICE, "object-list"))
        assert await read("coolant_temperature", "object-name", "description", "present-value", "units") == [
            "g.coolant_temperature",
            "Port engine: Coolant temperature (ECU)",
            "99.0",
            "degrees-celsius",
        ]
        mode = objects["g.mode"]
        assert (await front.read(mode, "state-text"))[await front.read(mode, "present-value") - 1] in (
            "Local",
            "Remote",
        )
        assert await read("oil_temperature", "status-flags", "reliability") == ["fault", "unreliable-other"]
        assert await read("overspeed_shutdown", "inactive-text", "active-text") == ["Normal", "Alarm"]
        for target, name, value in [
            (objects["g.running"], "present-value", "active"),
            (objects["g.running"], "out-of-service", True),
            (DEVICE, "description", "x"),
            (CLASSES[0], "recipient-list", []),
        ]:
            with pytest.raises(ErrorRejectAbortNack, match="denied"):
                await front.write_property(front.server, target, name, value)

        sim.tell("silence 1 on")
        client.wait("g/availability", lambda state: state == "offline")
        await asyncio.sleep(0.5)
        assert await read("overspeed_shutdown", "present-value", "reliability") == ["active", "communication-failure"]
        assert await read("coolant_temperature", "reliability") == ["communication-failure"]

    play(story)
    assert sim.writes() == []


def test_a_subscriber_to_eight_pumps_has_every_change_through_an_outage_and_a_reload(rig, broker, client):
    port, pumps = free_port(), range(1, 9)
    sim = Simulator(rig, *[PUMP] * 8)

    def tables(label):
        return sim.bus() + "".join(device(f"p{n}", PUMP, n, label=label) for n in pumps) + f"[bacnet]\nlisten = {port}"

    gateway = Gateway(rig, broker.url, tables("Pump"))
    for n in pumps:
        client.wait(f"p{n}/readiness", lambda readiness: readiness["ready"])
    objects = objects_of(gateway)

    async def story():
        front = FrontEnd(port)
        await front.subscribe_to_all()
        assert set(front.changes) == set(objects.values())

        def told(name):
            return [front.changes[objects[f"p{n}.{name}"]] for n in pumps]

        async def agrees_with_the_device():
            for target, changes in front.changes.items():
                if str(target[0]) != "analog-input":
                    found = await front.read_property_multiple(
                        front.server, [target, ["present-value", "status-flags"]]
                    )
                    assert changes[-1] == Change(int(found[0][-1]), bool(found[1][-1][1])), target

        await eventually(lambda: all(front.changes.values()))
        good = [
            target for name, target in objects.items() if not front.changes[target][-1].fault and ".online" not in name
        ]
        assert len(good) > 8 * 200
        sim.tell(*[f"silence {n} on" for n in pumps])
        await eventually(lambda: all(changes[-1].value == 0 for changes in told("online")))
        sim.tell(*[line for n in pumps for line in (f"alarm {n} overspeed_shutdown on", f"silence {n} off")])

        def has_lost_and_regained(target):
            return any(change.fault for change in front.changes[target]) and not front.changes[target][-1].fault

        await eventually(lambda: all(map(has_lost_and_regained, good)), 120)
        tripped = [Change(0, False), Change(0, True), Change(1, False)]
        assert told("overspeed_shutdown") == told("common_shutdown") == told("common_alarm") == [tripped] * 8
        assert told("online") == [[Change(1, False), Change(0, False), Change(1, False)]] * 8

        revision = await front.read(DEVICE, "database-revision")
        gateway.configure(tables("Fire pump"))
        gateway.reload()
        sim.tell(*[f"alarm {n} overspeed_warning on" for n in pumps])
        await eventually(lambda: all(changes[-1] == Change(1, False) for changes in told("overspeed_warning")))
        await eventually(lambda: all(map(has_lost_and_regained, good)), 120)
        assert all(
            change.value == 1 for changes in told("online") + told("overspeed_shutdown") for change in changes[3:]
        )
        assert await front.read(DEVICE, "database-revision") > revision
        await agrees_with_the_device()

    play(story)
    assert all(len(client.events(f"p{n}", "alarm_raised")) == 2 for n in pumps)


def test_an_alarm_is_received_listed_and_acknowledged_and_recipients_outlive_a_restart(site, client):
    port, first = free_port(), free_port()
    tables = f"[bacnet]\nlisten = {port}\naccept_recipients = true\n"
    tables += f'recipients = [{{ address = "127.0.0.1:{first}", process = 7, classes = ["shutdown"] }}]'
    sim, gateway = site(PUMP, tables=tables, control="operate", label="Fire pump")
    objects = objects_of(gateway)

    async def story():
        front, second = FrontEnd(port, first), FrontEnd(port)
        own = Destination(
            validDays=[1] * 7,
            fromTime=(0, 0, 0, 0),
            toTime=(23, 59, 59, 99),
            recipient=Recipient(device="device,9"),
            processIdentifier=8,
            issueConfirmedNotifications=True,
            transitions=[1, 1, 1],
        )
        await second.write_property(second.server, CLASSES[1], "recipient-list", [own])

        sim.tell("alarm 1 overspeed_shutdown on")
        [event] = await eventually(lambda: front.events)
        assert (event.eventObjectIdentifier, event.processIdentifier, event.notificationClass, event.ackRequired) == (
            objects["g.overspeed_shutdown"],
            7,
            1,
            True,
        )
        assert (event.messageText, str(event.toState)) == ("Fire pump: Overspeed shutdown: Alarm", "offnormal")

        async def listed():
            summaries = (await front.ask(GetEventInformationRequest())).listOfEventSummaries
            own = [each for each in summaries if each.objectIdentifier == event.eventObjectIdentifier]
            return [(str(each.eventState), each.acknowledgedTransitions[0]) for each in own]

        assert await listed() == [("offnormal", 0)]
        summaries = (await front.ask(GetAlarmSummaryRequest())).listOfAlarmSummaries
        assert event.eventObjectIdentifier in [each.objectIdentifier for each in summaries]
        with pytest.raises(ErrorRejectAbortNack, match="invalid-time-stamp"):
            await front.ask(acknowledgement(event, TimeStamp(sequenceNumber=1)))

        await asyncio.sleep(2)
        gateway.stop()
        front.restarts.clear()
        gateway.start()
        [restart] = await eventually(lambda: front.restarts)
        assert (restart.subscriberProcessIdentifier, restart.monitoredObjectIdentifier) == (0, DEVICE)
        names = [str(each.propertyIdentifier) for each in restart.listOfValues]
        assert names == ["system-status", "time-of-device-restart", "last-restart-reason"]

        await front.ask(acknowledgement(event))
        assert await listed() == [("offnormal", 1)]
        sim.tell("alarm 1 overspeed_shutdown off", "alarm 1 overspeed_warning on")
        await eventually(lambda: len(front.events) == 3)
        assert [(str(each.notifyType), str(each.toState)) for each in front.events[1:]] == [
            ("ack-notification", "offnormal"),
            ("alarm", "normal"),
        ]
        assert await listed() == []

        [warning] = await eventually(lambda: second.events)
        assert (warning.eventObjectIdentifier, warning.processIdentifier) == (objects["g.overspeed_warning"], 8)
        for request, count in [(RemoveListElementRequest, 0), (AddListElementRequest, 1)]:
            elements = Any(ListOf(Destination)([own]))
            await second.ask(
                request(objectIdentifier=CLASSES[1], propertyIdentifier="recipient-list", listOfElements=elements)
            )
            assert len(await second.read(CLASSES[1], "recipient-list")) == count

    play(story)
    assert sim.writes() == []


def test_a_recipient_that_refuses_is_named_in_the_health_and_is_sent_the_next_alarm(site, client):
    port, own = free_port(), free_port()
    sim, _ = site(PUMP, tables=f'[bacnet]\nlisten = {port}\nrecipients = ["127.0.0.1:{own}"]')

    class Unwilling(FrontEnd):
        async def do_ConfirmedEventNotificationRequest(self, apdu):
            self.events.append(apdu)
            raise ExecutionError("services", "serviceRequestDenied")

    async def story():
        front = Unwilling(port, own)
        sim.tell("alarm 1 overspeed_warning on", "alarm 1 underspeed_warning on")
        await eventually(lambda: len({each.messageText for each in front.events}) == 2)

    play(story)
    named = f"the recipient 127.0.0.1:{own} refused an alarm (error: services, service-request-denied)"
    client.wait("bridge/health", lambda health: named in (health["outlets"]["bacnet"]["error"] or ""))


def test_the_ede_files_have_the_header_that_importers_expect_and_explain_every_code(rig):
    config = rig.path("config.toml")
    config.write_text(f'mqtt.url = "mqtt://localhost"\nbuses.line.port = "/x"\n{device("g", PUMP, 1)}[bacnet]')

    def ede(file):
        text = subprocess.check_output([*BINARY, "points", "--config", config, "--ede", file]).decode()
        assert text.count("\n") == text.count("\r\n")
        return list(csv.reader(text.splitlines(), delimiter=";"))

    rows = ede("objects")
    assert rows[0] == ["#Engineering-Data-Exchange - B.I.G.-EU"]
    assert rows[3][0] == "TIMESTAMP_OF_LAST_CHANGE" and re.fullmatch(r"\d\d\.\d\d\.\d{4}", rows[3][1])
    assert (rows[7][0], rows[8][3]) == ("# keyname", "8")
    for file, column, names in [("object-types", 3, ObjectType), ("units", 14, EngineeringUnits)]:
        used = {row[column] for row in rows[8:]} - {""}
        assert dict(ede(file)[2:]) == {code: str(names(int(code))) for code in used}


def test_a_bbmd_sees_the_registration_and_finds_the_gateway(site):
    port, own = free_port(), free_port()

    async def story():
        address = IPv4Address(f"127.0.0.1/8:{own}")
        bbmd = BBMDApplication(DeviceObject(objectIdentifier="device,8", objectName="bbmd"), address)
        bbmd.add_peer(address)
        site(tables=f'[bacnet]\nlisten = {port}\nbbmd = "127.0.0.1:{own}"\nbbmd_lease = "30s"')
        [entry] = await eventually(lambda: bbmd.bbmd.bbmdFDT)
        assert (str(entry.fdAddress), entry.fdTTL) == (f"127.0.0.1:{port}", 30)
        assert [each.iAmDeviceIdentifier for each in await bbmd.who_is(485001, 485001)] == [DEVICE]

    play(story)


def pics(heading):
    """The rows of the table under a heading: each one's first word in code, and its others."""
    section = (REPO / "docs/reference/bacnet-pics.md").read_text().split(f"## {heading}")[1].split("\n## ")[0]
    rows = [re.findall("`(.*?)`", line) for line in section.splitlines() if line.startswith("| `")]
    return {first: set(rest) for first, *rest in rows}


def bare_request(port, service):
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.settimeout(10)
        own.sendto(bytes.fromhex("810a000a 0104 000501") + bytes([service]), ("127.0.0.1", port))
        return own.recv(1500)[6:]


def test_the_device_is_as_its_pics_and_its_ede_file_say(site):
    port = free_port()
    _, gateway = site(PUMP, tables=f"points.engine_speed.deadband = 25\n[bacnet]\nlisten = {port}", label="=a;b")

    def ede(file):
        return list(
            csv.reader(run("points", "--config", gateway.file, "--ede", file).stdout.splitlines(), delimiter=";")
        )

    header, *rows = ede("objects")[7:]
    rows, texts = [dict(zip(header, row, strict=True)) for row in rows], {n: t for n, *t in ede("state-texts")[2:]}
    every = {"object-identifier", "object-name", "object-type", "description"}
    kinds, reporting = pics("Objects"), pics("Intrinsic reporting")

    async def story():
        front = FrontEnd(port)
        versions = [await front.read(DEVICE, name) for name in ("protocol-version", "protocol-revision")]
        assert "revision | {}, {} |".format(*versions) in (REPO / "docs/reference/bacnet-pics.md").read_text()
        services = await front.read(DEVICE, "protocol-services-supported")
        named = {name.lower(): bit for name, bit in ServicesSupported._bitstring_names.items()}
        assert {at for at, bit in enumerate(services) if bit} == {named[name] for name in pics("Services")}
        types = await front.read(DEVICE, "protocol-object-types-supported")
        assert {str(ObjectType(at)) for at, bit in enumerate(types) if bit} == set(kinds)

        # A request with no parameters is unrecognised exactly if its service is not in the PICS.
        claimed = {name.replace("-", "") + "request" for name in pics("Services")}
        for choice, kind in confirmed_request_types.items():
            answer = bare_request(port, choice)
            assert (answer == bytes([0x60, 1, 9])) == (kind.__name__.lower() not in claimed), kind

        listed = await front.read(DEVICE, "object-list")
        assert list(listed) == [ObjectIdentifier((int(r["object-type"]), int(r["object-instance"]))) for r in rows]
        found = {target: {} for target in listed}
        for first in range(0, len(listed), 26):
            asked = [part for target in listed[first : first + 26] for part in (target, ["all"])]
            for target, name, _, value in await front.read_property_multiple(front.server, asked):
                assert not isinstance(value, ErrorRejectAbortNack) and "Error" not in type(value).__name__
                found[target][str(name)] = value
        for row, (target, values) in zip(rows, found.items(), strict=True):
            kind = str(target[0])
            extra = reporting[kind] if row["notification-class"] else set()
            assert set(values) == every | kinds[kind] | extra, target
            assert set(map(str, await front.read(target, "property-list"))) == (set(values) - every) | {"description"}
            assert (row["object-name"], row["description"].lstrip("'")) == (
                values["object-name"],
                values["description"],
            )
            assert row["unit-code"] == str(int(values["units"]) if "units" in values else "")
            own = values.get("state-text") or [values[key] for key in ("inactive-text", "active-text") if key in values]
            assert texts.get(row["state-text-reference"], []) == list(own)
        assert not any(row["description"].startswith("=") for row in rows)

        speed = objects_of(gateway)["g.engine_speed"]
        assert found[speed]["cov-increment"] == 25
        front.changes[speed] = []
        await front.ask(
            SubscribeCOVPropertyRequest(
                subscriberProcessIdentifier=1,
                monitoredObjectIdentifier=speed,
                issueConfirmedNotifications=True,
                lifetime=60,
                monitoredPropertyIdentifier="present-value",
            )
        )
        assert await eventually(lambda: front.changes[speed]) == [Change(0, False)]
        assert len(await front.read(DEVICE, "active-cov-subscriptions")) == 1

    play(story)
