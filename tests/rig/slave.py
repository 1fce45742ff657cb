"""pymodbus as an RTU slave, at the far end of a socat pair."""

import asyncio
import threading
import time

from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice

from .gateway import Request
from .process import Rig, until

Words = dict[int, int]


def slave(
    address: int, size: int, holding: Words, inputs: Words | None = None, bits: set[int] | None = None
) -> SimDevice:
    """Every table has `size` addresses. `bits` are set in both tables of bits."""

    def registers(words: Words) -> list[SimData]:
        return [SimData(0, values=[words.get(at, 0) for at in range(size)], datatype=DataType.REGISTERS)]

    def flags() -> list[SimData]:
        return [SimData(0, values=[at in (bits or ()) for at in range(size)], datatype=DataType.BITS)]

    return SimDevice(address, simdata=(flags(), flags(), registers(holding), registers(inputs or {})))


class Pymodbus:
    def __init__(self, rig: Rig, *slaves: SimDevice) -> None:
        self.port, far = rig.path("near"), rig.path("far")
        self.frames: list[tuple[float, bytes]] = []
        rig.start(["socat", f"pty,raw,echo=0,link={self.port}", f"pty,raw,echo=0,link={far}"])
        until(lambda: self.port.exists() and far.exists(), "socat")
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, daemon=True).start()

        async def serve() -> ModbusSerialServer:
            server = ModbusSerialServer(list(slaves), port=str(far), baudrate=9600, trace_packet=self.trace)
            await server.serve_forever(background=True)
            return server

        server = asyncio.run_coroutine_threadsafe(serve(), loop).result()
        self.server, self.loop = server, loop
        rig.callback(loop.call_soon_threadsafe, loop.stop)
        rig.callback(lambda: asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result())  # type: ignore[no-untyped-call]

    def set(self, address: int, register: int, word: int) -> None:
        """A holding register changes at the panel."""
        asyncio.run_coroutine_threadsafe(self.server.async_setValues(address, 6, register, [word]), self.loop).result()

    def trace(self, sending: bool, data: bytes) -> bytes:
        if not sending:
            self.frames.append((time.monotonic(), data))
        return data

    def requests(self) -> list[Request]:
        return [Request(at, frame[0], frame[1:-2].hex(" ").upper()) for at, frame in self.frames]

    def writes(self) -> list[str]:
        """Whole frames, with address and CRC."""
        return [frame.hex(" ").upper() for _, frame in self.frames if frame[1] in (5, 6, 15, 16)]
