"""Drivers written the first release's way. The Acme itself runs in `test_docs`."""

import asyncio
from contextvars import Context

import pytest

import busmgr
from busmgr.readers import Command, Repeat, fields
from busmgr.sim import SimCr500, SimLine
from tests.released.acme_reader import VERSION, Acme
from tests.support import scripted

pytestmark = pytest.mark.looptime

BEEP = Command(name="Beep", code=b"B", decode=fields.nothing, device_time=0.02, repeat=Repeat.SAFE)
ASK_VERSION = "7E 01 56 00 57", "7E 01 D6 03 00 76 31 93"
NO_CARD = "7E 01 53 00 52", "7E 01 D3 01 01 D2"


class WithEveryHook(Acme):
    async def beep(self, duration=0.1):
        await self._call(BEEP)

    async def _initialise(self):
        self.greeting = await self._run(VERSION)

    async def _refresh(self):
        await self._run(VERSION)
        return False

    def _shuns(self, address):
        return {"rfid-m1": f"not beside Acme {address}"}


async def test_the_optional_hooks_run():
    beep = "7E 01 42 00 43", "7E 01 C2 01 00 C2"
    async with scripted(ASK_VERSION, beep, NO_CARD, NO_CARD, ASK_VERSION) as bus:
        door = WithEveryHook(bus, 1)
        with pytest.raises(busmgr.ConfigError, match="not beside Acme 1"):
            busmgr.RfidM1(bus, 2)
        async with door.hold():
            await asyncio.create_task(door.beep(), context=Context())
        await asyncio.sleep(6)
        assert await door.poll() is None
    assert (door.greeting, door.supports("beep"), door.supports("mifare")) == ("v1", True, False)


async def test_a_hook_in_a_subclass_of_a_built_in_handle_can_call_the_original():
    class Swapped(busmgr.Cr500):
        async def _show(self, colour):
            await super()._show({"red": "green", "green": "red"}.get(colour, colour))

    line = SimLine(sim := SimCr500())
    async with busmgr.open_bus(line, line.baudrate) as bus:
        await Swapped(bus).led("green")
    assert sim.led == "red"
