"""Binary replies do not say who sent them."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr import Uid
from busmgr.errors import LOST_REPLY
from busmgr.readers.acg import AcgDual, DesKey, Flag
from busmgr.sim import Desfire, MifareClassic, SimLine, faults
from busmgr.sim.readers.acg import SimAcgDual
from tests.readers.acg.scripts import Swap
from tests.support import KEY, now, rig

pytestmark = pytest.mark.looptime

UID = "1EA68671"


@pytest.mark.parametrize("baudrate", [9600, 115200])
async def test_every_station_answers_in_its_slot(baudrate):
    stations = [1, 2, 0x43, 0x4E, 254]
    sims = [SimAcgDual(n, stored={Flag.FRAME_VERSION_2: n % 2}) for n in stations]
    line = SimLine(*sims, baudrate=baudrate)
    async with busmgr.open_bus(line, baudrate, packet_timeout=0.05) as bus:
        anyone = AcgDual(bus)
        assert await anyone.station_ids() == stations
        assert line.collisions == 0
        with pytest.raises(LOST_REPLY):
            await anyone.version()
        assert await anyone.station_ids() == stations


async def test_nobody_answers_on_an_empty_line():
    async with busmgr.open_bus(SimLine(baudrate=9600), 9600) as bus:
        assert await (anyone := AcgDual(bus)).station_ids() == []
        assert anyone.online is None


@pytest.mark.parametrize("times", [1, None], ids=["once", "every time"])
@pytest.mark.parametrize("lateness", [0.5, 0.5031, 0.71, 1.3, 8, 61])
async def test_a_late_card_never_opens_the_next_door(lateness, times):
    async with rig(SimAcgDual(1), SimAcgDual(2, device_time=0.05), baudrate=115200) as r:
        await asyncio.gather(*(door.version() for door in r.doors))
        r.sim.present(MifareClassic(UID))
        r.line.inject(faults.Late(lateness), reader=r.sim, command="Select", times=times)
        seen, end = [], now() + 2 * lateness + 2

        async def poll(door):
            with suppress(*LOST_REPLY):
                seen.append((door.address, await door.poll()))

        late = asyncio.create_task(poll(r.door))
        await asyncio.sleep(max(0, lateness - 2))
        while now() < min(end, end - lateness + 2):
            await poll(r.doors[1])
        await late
    assert {card for address, card in seen if address == 2} == {None}


@pytest.mark.parametrize("baudrate", [9600, 115200])
@pytest.mark.parametrize("pause", [0, 0.01])
async def test_a_foreign_card_ahead_of_every_reply_is_never_believed(baudrate, pause):
    class Impostor(faults.Fault):
        def distort(self, reply, reader, random):
            foreign = faults.Burst(0, bytes.fromhex("02 00 04 1E A6 86 71 4B 03"))
            return [foreign, faults.Burst(pause, reply[0].data)]

    async with rig(SimAcgDual(1), SimAcgDual(2), baudrate=baudrate) as r:
        r.line.inject(Impostor(), command="Select")
        for _ in range(5):
            with suppress(*LOST_REPLY):
                assert await r.door.poll() is None
    assert r.sim.commands.count("Select") >= 5


@pytest.mark.parametrize("lateness", [0.31 + n * 0.013 for n in range(12)])
async def test_a_late_block_is_never_the_next_readers(lateness):
    ours, theirs = MifareClassic(UID), MifareClassic("2B000001")
    theirs.blocks[4] = b"the neighbour's."
    async with rig(SimAcgDual(1, device_time=0.02), SimAcgDual(2), baudrate=115200) as r:
        r.sims[0].present(ours)
        r.sims[1].present(theirs)
        async with r.doors[0].mifare(KEY) as one, r.doors[1].mifare(KEY) as two:
            await asyncio.gather(one.read(4), two.read(4))
            r.line.inject(faults.Late(lateness), reader=r.sims[1], times=1)
            with busmgr.timing(retries=0), pytest.raises(LOST_REPLY):
                await two.read(4)
            assert {await one.read(4) for _ in range(10)} == {bytes(16)}


async def test_what_a_poll_costs_on_a_shared_line():
    async with rig(SimAcgDual(1), SimAcgDual(2)) as r:

        async def commands_of_a_poll():
            r.sim.commands.clear()
            await r.door.poll()
            return list(r.sim.commands)

        await r.door.poll()
        assert await commands_of_a_poll() == ["Select"]
        r.sim.present(MifareClassic(UID))
        assert await commands_of_a_poll() == [
            "Select",
            "Get Version",
            "Select",
            "Get ID",
            "Get Version",
        ]
        assert await commands_of_a_poll() == ["Select", "Get Version"]


async def test_continuous_read_leaves_the_line_to_the_others():
    async with rig(SimAcgDual(1), SimAcgDual(2)) as r:
        r.sim.present(MifareClassic(UID))
        async with r.door.continuous_read() as cards:
            for _ in range(2):
                assert (await anext(cards)).uid == Uid(UID)
                assert await r.doors[1].poll() is None
        assert [card async for card in cards] == []


async def test_a_late_block_in_place_of_a_lost_reply_is_not_believed():
    async with rig(SimAcgDual(1), SimAcgDual(2)) as r:
        r.sim.present(MifareClassic(UID))
        async with r.door.mifare(KEY) as card:
            r.line.inject(faults.DropReply(), reader=r.sims[1], times=1)
            await r.doors[1].version()
            r.line.inject(
                Swap(b"\x02\x00\x10" + b"N" * 16 + b"\x10\x03"), command="Read Block", times=1
            )
            assert await card.read(4) == bytes(16)


async def test_an_abort_succeeds_at_once_while_the_line_is_owed_a_reply():
    async with rig(SimAcgDual(1), SimAcgDual(2)) as r:
        r.sim.present(Desfire("04112233445566"))
        async with r.door.desfire() as card:
            await card.create_application("010000")
            await card.select_application("010000")
            await card.authenticate(0, DesKey(bytes(16)))
            await card.create_value_file(1, 100)
            await card.debit(1, 5)
            r.line.inject(faults.DropReply(), reader=r.sims[1], times=1)
            await r.doors[1].version()
            await card.abort()
            assert (await card.value(1), r.door.counters.timeouts) == (100, 0)
