"""A building-management system's front end: bacpypes3, with a record of all that it is told."""

import asyncio
import itertools
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bacpypes3.apdu import AcknowledgeAlarmRequest, SimpleAckPDU, SubscribeCOVRequest
from bacpypes3.basetypes import StatusFlags
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import Address, IPv4Address
from bacpypes3.primitivedata import ObjectIdentifier

from .process import free_port

DEVICE = ObjectIdentifier("device,485001")


@dataclass(frozen=True)
class Change:
    value: Any
    fault: bool


class FrontEnd(NormalApplication):
    """The gateway is at `server`, and this at `address`. A bare port is on loopback."""

    def __init__(self, server: int | str, address: int | str | None = None, instance: int = 9) -> None:
        own = DeviceObject(
            objectIdentifier=f"device,{instance}",
            objectName="front end",
            segmentationSupported="segmented-both",
            maxSegmentsAccepted=64,
        )
        address = address or free_port()
        super().__init__(own, IPv4Address(f"127.0.0.1/32:{address}" if isinstance(address, int) else address))
        self.server = Address(f"127.0.0.1:{server}" if isinstance(server, int) else server)
        self.changes: dict[ObjectIdentifier, list[Change]] = {}
        self.events: list[Any] = []
        self.restarts: list[Any] = []

    async def read(self, target: ObjectIdentifier, name: str, index: int | None = None) -> Any:
        return await self.read_property(self.server, target, name, index)

    async def ask(self, request: Any) -> Any:
        request.pduDestination = self.server
        return await self.request(request)

    async def subscribe_to_all(self) -> None:
        for target in await self.read(DEVICE, "object-list"):
            if str(target[0]).endswith("input"):
                self.changes[target] = []
                await self.ask(
                    SubscribeCOVRequest(
                        subscriberProcessIdentifier=1,
                        monitoredObjectIdentifier=target,
                        issueConfirmedNotifications=True,
                        lifetime=3600,
                    )
                )

    async def do_ConfirmedCOVNotificationRequest(self, apdu: Any) -> None:
        value, flags = (each.value for each in apdu.listOfValues)
        change = Change(value.tagList[1].app_to_object(), bool(flags.cast_out(StatusFlags)[1]))
        self.changes[apdu.monitoredObjectIdentifier].append(change)
        # A front end takes a moment.
        await asyncio.sleep(0.01)
        await self.response(SimpleAckPDU(context=apdu))

    async def do_UnconfirmedCOVNotificationRequest(self, apdu: Any) -> None:
        self.restarts.append(apdu)

    async def do_ConfirmedEventNotificationRequest(self, apdu: Any) -> None:
        self.events.append(apdu)
        await self.response(SimpleAckPDU(context=apdu))


def acknowledgement(event: Any, stamp: Any = None) -> Any:
    """Of a notification, by its own time unless another is given."""
    return AcknowledgeAlarmRequest(
        acknowledgingProcessIdentifier=event.processIdentifier,
        eventObjectIdentifier=event.eventObjectIdentifier,
        eventStateAcknowledged="offnormal",
        timeStamp=stamp or event.timeStamp,
        acknowledgmentSource="desk",
        timeOfAcknowledgment=event.timeStamp,
    )


async def eventually(test: Callable[[], Any], seconds: float = 60) -> Any:
    deadline = time.monotonic() + seconds
    while not (found := test()):
        assert time.monotonic() < deadline, "it never came"
        await asyncio.sleep(0.1)
    return found


def subscriber(port: int, seconds: float) -> int:
    """Subscribes to everything, confirms for so long, and gives how many changes of named warnings it was told."""

    async def main() -> int:
        end, front = time.monotonic() + seconds, FrontEnd(port)
        await asyncio.sleep(10)
        await front.subscribe_to_all()
        await asyncio.sleep(end - time.monotonic())
        count = 0
        for target, changes in front.changes.items():
            if re.search(r"(?<!common)(?<!other)_warning$", await front.read(target, "object-name")):
                count += sum(a.value != b.value for a, b in itertools.pairwise(changes))
        return count

    return asyncio.run(main())
