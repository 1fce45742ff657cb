"""BACnet on an ordinary subnet, with no `broadcast` key and no default route."""

import asyncio
import signal
import socket

import pytest
from bacpypes3.apdu import GetEventInformationRequest

from rig import Gateway, Simulator, device
from rig.frontend import FrontEnd, acknowledgement, eventually
from rig.subnet import Subnet

PUMP = "smartgen-fpc915"
TRIP, END = "Pump: Overspeed shutdown: Alarm", "Pump: Overspeed shutdown: Normal"


def start(rig, subnet, sim, keys):
    """Its broker is down throughout: nothing listens on the plant room's own loopback."""
    tables = sim.bus() + device("g", PUMP, 1, label="Pump") + f"[bacnet]\n{keys}"
    return Gateway(rig, "mqtt://127.0.0.1:1883", tables, command=subnet.gateway_command)


def alarms(front):
    """Each once, however often it was tried."""
    told = [each for each in front.events if str(each.notifyType) == "alarm" and each.notificationClass == 1]
    return list(dict.fromkeys((each.messageText, str(each.timeStamp.dateTime.time)) for each in told))


@pytest.mark.parametrize(("listen", "how"), [("0.0.0.0", signal.SIGTERM), ("192.0.2.1", signal.SIGKILL)])
def test_a_recipient_is_found_by_its_instance_and_told_of_a_trip_across_a_restart_while_another_is_off(
    rig, listen, how
):
    subnet, sim = Subnet(rig), Simulator(rig, PUMP)

    async def story():
        front = FrontEnd("192.0.2.1", "192.0.2.10/24", instance=1200)
        gateway = start(
            rig, subnet, sim, f'listen = "{listen}:47808"\nrecipients = [{{ device = 1200 }}, "192.0.2.11"]'
        )
        await eventually(lambda: front.restarts)

        async def is_acknowledged(event):
            summaries = (await front.ask(GetEventInformationRequest())).listOfEventSummaries
            [own] = [each for each in summaries if each.objectIdentifier == event.eventObjectIdentifier]
            return own.acknowledgedTransitions[0]

        def trips():
            return [each for each in front.events if each.messageText == TRIP and each.ackRequired]

        sim.tell("alarm 1 overspeed_shutdown on")
        first = (await eventually(trips))[0]
        await front.ask(acknowledgement(first))
        assert await is_acknowledged(first)
        sim.tell("alarm 1 overspeed_shutdown off")
        await eventually(lambda: len(alarms(front)) == 2)

        await asyncio.to_thread(gateway.stop, how)
        sim.tell("alarm 1 overspeed_shutdown on")
        gateway.start()
        await eventually(lambda: len(alarms(front)) == 3)
        assert not await is_acknowledged(first)
        await front.ask(acknowledgement(trips()[-1]))

        subnet.plug_in(subnet.office, 11)
        late = FrontEnd("192.0.2.1", "192.0.2.11/32", instance=1201)
        await eventually(lambda: len(alarms(late)) == 3)
        await asyncio.sleep(4)
        assert [text for text, _ in alarms(front)] == [TRIP, END, TRIP]
        assert alarms(late) == alarms(front)
        front.close()
        late.close()

    subnet.in_the_office(story)


def test_it_answers_from_the_address_that_was_asked_and_never_a_broadcast_and_shows_a_failed_send(rig):
    subnet, sim = Subnet(rig), Simulator(rig, PUMP)
    gateway = start(rig, subnet, sim, 'listen = "0.0.0.0:47808"\nrecipients = ["198.51.100.7"]')
    gateway.says("cannot send to 198.51.100.7:47808: Network is unreachable")

    async def story():
        with socket.socket(type=socket.SOCK_DGRAM) as own:
            own.settimeout(10)
            own.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            for invoke_id, host in enumerate([255, 2, 1, 2]):
                read_its_name = bytes.fromhex(f"810a0011 0104 0005{invoke_id:02x}0c 0c023fffff 194d")
                own.sendto(read_its_name, (f"192.0.2.{host}", 47808))
                if host != 255:
                    answer, source = own.recvfrom(1500)
                    assert (answer[7], source) == (invoke_id, (f"192.0.2.{host}", 47808))

    subnet.in_the_office(story)
