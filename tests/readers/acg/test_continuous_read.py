"""ASCII mode, where the reader may be reading continuously whether asked to or not."""

import asyncio
from contextlib import suppress

import pytest
import structlog

import busmgr
from busmgr import Uid
from busmgr.errors import LOST_REPLY
from busmgr.readers.acg import Flag, Register
from busmgr.sim import MifareClassic, faults
from busmgr.sim.cards.ultralight import Ultralight
from busmgr.sim.readers.acg import SimAcgDualAscii
from tests.support import KEY, rig

pytestmark = pytest.mark.looptime

UID, OTHER = "1EA68671", "2B000001"
each_habit = pytest.mark.parametrize("idle_stop", ["?", "S", ""])


async def take(cards, count):
    async with asyncio.timeout(30):
        return [str((await anext(cards)).uid) for _ in range(count)]


@each_habit
@pytest.mark.parametrize("noisy", [0, 1])
@pytest.mark.parametrize("echo", [None, "bytewise", "joined"])
async def test_a_reader_that_is_streaming_already(idle_stop, noisy, echo):
    for delay in range(60, 80, 3):  # so that the stop meets each part of a line
        sim = SimAcgDualAscii(stored={Flag.NOISY_ENVIRONMENT: noisy}, idle_stop=idle_stop)
        sim.present(MifareClassic(UID))
        async with rig(sim, line_echo=echo) as r:
            await asyncio.sleep(delay / 1000)
            assert await r.door.read_register(Register.PROTOCOL) == 0x41
            assert not await r.door.is_reading_continuously()


@each_habit
@pytest.mark.parametrize("boot_time", [0, 0.02, 0.079, 0.15, 0.29, 0.3, 0.31])
async def test_no_command_is_half_swallowed_after_an_unnoticed_restart(idle_stop, boot_time):
    async with rig(SimAcgDualAscii(idle_stop=idle_stop)) as r:
        await r.door.version()
        r.sim.present(MifareClassic(UID))
        r.sim.commands.clear()
        r.sim.power_cycle(boot_time)
        await r.door.set_port(True)  # without its first letter, pw01 begins a write to block 1
        assert r.sim.port == 1
        r.sim.power_cycle(boot_time)
        with pytest.raises(busmgr.ReaderError):
            await r.door.read_value(4)  # an unsolicited UID is four bytes too
    harmless = {"Abort Continuous Read", "Get Version"}
    assert set(r.sim.commands) - harmless == {"Write Port", "Read Value"}


@pytest.mark.parametrize("lateness", [0.2, 0.3, 0.4, 0.5, 0.6])
async def test_a_late_answer_to_the_stop_is_not_a_debits_refusal(lateness):
    card = MifareClassic(UID)
    card.set_value(5, 100)
    async with rig(SimAcgDualAscii()) as r:
        r.sim.present(card)
        await r.door.select()
        await r.door.authenticate(5, KEY)
        r.line.inject(faults.Late(lateness), times=1)
        with suppress(busmgr.OutcomeUnknownError):
            assert await r.door.decrement(5, 30) == card.value(5) == 70


async def test_a_flipped_bit_does_not_make_a_card():
    async with rig(SimAcgDualAscii()) as r:
        for bit in range(80):
            r.sim.remove()
            await r.door.poll()
            r.sim.present(MifareClassic(UID))
            r.line.inject(faults.FlipBit(bit), command="Select", times=1)
            with suppress(*LOST_REPLY):
                assert (await r.door.poll()).uid == Uid(UID)


@each_habit
async def test_a_stream_stops_on_exit(idle_stop):
    async with rig(SimAcgDualAscii(idle_stop=idle_stop)) as r:
        tasks = asyncio.all_tasks()
        await r.door.set_flag(Flag.MULTITAG)
        r.sim.present(MifareClassic(UID))
        r.sim.present(MifareClassic(OTHER))
        async with r.door.continuous_read() as cards:
            assert await take(cards, 4) == [OTHER, UID] * 2
            assert r.sim.reading
        assert (r.sim.reading, asyncio.all_tasks()) == (False, tasks)
        assert r.sim.commands.count("Continuous Read") == 1
        assert [card async for card in cards] == []


@pytest.mark.parametrize("after", [0, 0.003, 0.006, 0.01, 0.07, 0.83, 3])
async def test_a_stream_stops_on_cancellation(after):
    async def consume(door):
        async with door.continuous_read() as cards:
            async for _ in cards:
                pass

    async with rig(SimAcgDualAscii()) as r:
        await r.door.version()
        r.sim.present(MifareClassic(UID))
        task = asyncio.create_task(consume(r.door))
        await asyncio.sleep(after)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert not r.sim.reading
        assert await r.door.version() == "Dual 2.2"


async def test_calls_inside_a_stream_pause_it():
    async with rig(SimAcgDualAscii()) as r, r.door.continuous_read() as cards:
        await asyncio.sleep(3)
        await r.door.led("red")
        r.sim.present(MifareClassic(UID))
        await take(cards, 1)
        async with r.door.mifare(KEY) as session:
            assert await session.read(4) == bytes(16)
        assert await take(cards, 3) == [UID] * 3
        assert r.sim.led == "red"


async def test_single_shot_is_not_defeated_by_a_long_silence():
    stored = {Flag.SINGLE_SHOT: 1, Register.SINGLE_SHOT_TIMEOUT: 0xFF}
    async with rig(SimAcgDualAscii(stored=stored)) as r, r.door.continuous_read() as cards:
        await r.sim.tap(MifareClassic(UID), 10)
        await r.sim.tap(MifareClassic(OTHER), 1)
        assert await take(cards, 2) == [UID, OTHER]


@pytest.mark.parametrize("announces", [0, 1])
async def test_a_stream_outlives_a_restart_and_reports_a_dead_reader(announces):
    stored = {Flag.AUTO_START: 0, Flag.NO_STARTUP_MESSAGE: 1 - announces}
    async with rig(SimAcgDualAscii(stored=stored)) as r, r.door.continuous_read() as cards:
        await asyncio.sleep(1)
        r.sim.power_cycle(0.079)
        r.sim.present(MifareClassic(UID))
        assert await take(cards, 1) == [UID]
        r.sim.power_off()
        with pytest.raises(busmgr.ReplyTimeoutError, match="power"):
            await take(cards, 2)


async def test_a_slow_consumer_loses_the_oldest_and_is_told():
    with structlog.testing.capture_logs() as logs:
        async with rig(SimAcgDualAscii()) as r, r.door.continuous_read() as cards:
            await r.sim.tap(MifareClassic(OTHER), 1)
            await r.sim.tap(MifareClassic(UID), 20)
            assert await take(cards, 1) == [UID]
    assert [log["count"] > 10 for log in logs if log["event"] == "readings dropped"] == [True]


async def test_page_read():
    card = Ultralight("04112233445566")
    card.pages[4] = b"door"
    stored = {Flag.PAGE_READ: 1, Register.PAGE_START: 4, Register.PAGE_COUNT: 1}
    async with rig(SimAcgDualAscii(stored=stored)) as r:
        r.sim.present(card)
        with pytest.raises(busmgr.UnsupportedError, match="PAGE_READ, False"):
            async with r.door.continuous_read():
                pass
        async with r.door.continuous_page_read() as pages:
            assert await anext(pages) == b"door" + bytes(12)
