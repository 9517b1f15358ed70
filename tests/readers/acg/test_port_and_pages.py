"""The user port as an output and an input, and writes that the reader reads back."""

import asyncio

import pytest
import structlog

import busmgr
from busmgr.readers.acg import Status
from busmgr.sim import MifareClassic, faults
from busmgr.sim.cards.ultralight import Ultralight
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from tests.readers.acg.scripts import each_mode, reader_playing
from tests.support import KEY, hexes, rig

pytestmark = pytest.mark.looptime

UID, FOLLOWING = "04112233445566", "AA" * 12
either_firmware = pytest.mark.parametrize("compares", [True, False])


@each_mode
async def test_the_user_port_is_output_0_and_input_0(mode):
    steps = ("pw|01", "01"), ("pw|00", "00"), ("pr|", "01"), ("pr|", "00")
    with structlog.testing.capture_logs() as logs:
        async with reader_playing(mode, *steps) as reader:
            await reader.output(0, True)
            await reader.output(0, False)
            assert [await reader.inputs(), await reader.inputs()] == [(True,), (False,)]
            with pytest.raises(ValueError, match="output must"):
                await reader.output(1, True)
    assert [log["event"] for log in logs].count("user port is both input and output") == 1


async def test_a_strike_falls_back():
    async with rig(SimAcgDual()) as r:
        await r.door.output(0, True, seconds=5)
        assert r.sim.port == 1
        await asyncio.sleep(5.1)
        assert r.sim.port == 0
        await r.door.output(0, True, seconds=1)
        await r.door.set_port(True)
        await asyncio.sleep(2)
        assert r.sim.outputs == [True]


@each_mode
@pytest.mark.parametrize(
    ("call", "request_", "wrong", "right"),
    [
        (lambda r: r.init_value(4, 100), "wv|0400000064", "00000164", "00000064"),
        (lambda r: r.write_block(5, b"ab"), "wb|056162", "6163", "6162"),
        (lambda r: r.write_block(5, b"ab"), "wb|056162", "00006162", "6162"),
        (lambda r: r.output(0, False), "pw|00", "01", "00"),
    ],
)
async def test_a_write_that_reads_back_otherwise_is_no_success(mode, call, request_, wrong, right):
    async with reader_playing(mode, (request_, right), (request_, wrong)) as reader:
        await call(reader)
        with busmgr.timing(retries=0), pytest.raises(busmgr.CorruptReplyError):
            await call(reader)


async def test_a_value_that_was_misheard_is_written_again():
    async with rig(SimAcgDualAscii(mishears={b"wv04000000": b"wv04000001"})) as r:
        r.sim.present(card := MifareClassic(UID))
        await r.door.select()
        await r.door.authenticate(4, KEY)
        await r.door.init_value(4, 100)
    assert (card.value(4), r.sim.commands.count("Write Value")) == (100, 2)


@each_mode
async def test_a_page_is_written_with_the_three_that_follow_it(mode):
    written = f"11223344{FOLLOWING}"
    steps = ("rb|05", f"00000000{FOLLOWING}"), (f"wb|05{written}", written)
    async with reader_playing(mode, *steps) as reader:
        await reader.driver.write_page(5, hexes("11223344"))


@either_firmware
async def test_pages_that_read_back_otherwise_and_pages_that_are_locked(compares):
    async with rig(SimAcgDual(compares_read_back=compares)) as r:
        r.sim.present(tag := Ultralight(UID))
        await r.door.select()
        for page, data in (15, "01020304"), (3, "01000000"), (3, "02000000"), (2, "00000080"):
            await r.door.driver.write_page(page, hexes(data))
        with pytest.raises(busmgr.ReaderError) as caught:
            await r.door.driver.write_page(15, bytes(4))
        async with r.door.ultralight() as session:
            assert await session.read(15) == hexes("01020304")
    assert (caught.value.status, tag.pages[3]) == (Status.FAILURE, hexes("03000000"))


async def test_a_page_is_not_written_twice():
    async with rig(SimAcgDual()) as r:
        r.sim.present(Ultralight(UID))
        await r.door.select()
        r.line.inject(faults.DropReply(), command="Write Block")
        with pytest.raises(busmgr.OutcomeUnknownError):
            await r.door.driver.write_page(4, b"once")
    assert r.sim.commands.count("Write Block") == 1
