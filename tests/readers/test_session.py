"""What a MIFARE session decides for itself, whatever the model."""

import asyncio

import pytest

import busmgr
from busmgr.cards import Layout
from busmgr.sim import MifareClassic, SimRfidM1, faults
from tests.support import KEY, rig

pytestmark = pytest.mark.looptime


@pytest.fixture
def card():
    card = MifareClassic("1EA68671")
    card.set_value(5, 100)
    return card


def reader_with(card):
    sim = SimRfidM1()
    sim.present(card)
    return sim


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.write(0, bytes(16)), "block 0"),
        (lambda s: s.write(7, bytes(16)), "change_keys"),
        (lambda s: s.set_value(3, 1), "change_keys"),
        (lambda s: s.decrement(11, 1), "change_keys"),
        (lambda s: s.write(4, b"short"), "16 bytes"),
        (lambda s: s.read(64), "past the end"),
        (lambda s: s.read(-1), "0 to 255"),
        (lambda s: s.decrement(5, -1), "amount"),
        (lambda s: s.increment(5, 0.5), "amount"),
        (lambda s: s.set_value(5, 2**31), "32-bit"),
        (lambda s: s.change_keys(1, KEY, KEY, b"\xff\x07\x81"), "malformed"),
        (lambda s: s.change_keys(1, KEY, b"123456"), "busmgr.Key"),
    ],
)
async def test_a_harmful_call_sends_nothing(card, call, message):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        sent = len(r.line.requests)
        with pytest.raises(ValueError, match=message):
            await call(session)
        assert len(r.line.requests) == sent


async def test_a_layout_can_be_given():
    sim = reader_with(MifareClassic("1EA68671", Layout.MINI))
    async with rig(sim) as r, r.door.mifare(KEY, layout=Layout.MINI) as session:
        with pytest.raises(ValueError, match="last is 19"):
            await session.read(20)


async def test_each_sector_is_authenticated_once(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        for block in 4, 5, 6, 8, 9:
            await session.read(block)
    assert r.sim.commands.count("MF_Auth") == 2


async def test_tasks_may_share_a_session_and_use_its_reader(card):
    card.blocks[8] = b"8" * 16
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        results = await asyncio.gather(
            session.decrement(5, 1), session.read(8), session.decrement(5, 2), r.door.led("green")
        )
        assert results == [99, b"8" * 16, 97, None]


async def test_the_holder_may_poll_and_carry_on(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        await session.read(4)
        assert (await r.door.poll()).uid == card.uid
        assert await session.decrement(5, 1) == 99


async def test_an_ended_session_says_so(card):
    async with rig(reader_with(card)) as r:
        async with r.door.mifare(KEY) as session:
            pass
        with pytest.raises(RuntimeError, match="has ended"):
            await session.read(4)


async def test_an_overflow_is_refused(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        with pytest.raises(busmgr.ReaderError, match="overflow"):
            await session.increment(5, 2**31 - 1)
    assert card.value(5) == 100


async def test_a_debit_that_never_gets_through_says_that_nothing_changed(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        r.line.inject(faults.DropRequest(), command="MF_Transfer")
        with pytest.raises(busmgr.ReplyTimeoutError, match="still holds 100"):
            await session.decrement(5, 30)
    assert card.value(5) == 100


class CutPower(faults.Fault):
    def distort(self, reply, reader, random):
        reader.power_off()
        return []


async def test_a_reader_lost_in_a_debit_leaves_the_outcome_unknown(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        r.line.inject(CutPower(), command="MF_Transfer")
        with pytest.raises(busmgr.OutcomeUnknownError, match="either 100 or 70"):
            await session.decrement(5, 30)


class Jiggle(faults.Fault):
    def distort(self, reply, reader, random):
        reader.line.unplug()
        reader.line.plug()
        return []


async def test_a_debit_outlasts_a_brief_unplugging(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        r.line.inject(Jiggle(), command="MF_Transfer", times=1)
        assert await session.decrement(5, 30) == 70
    assert card.value(5) == 70


async def test_a_lost_key_change_is_not_repeated(card):
    async with rig(reader_with(card)) as r, r.door.mifare(KEY) as session:
        r.line.inject(faults.DropReply(), command="MF_Write")
        with pytest.raises(busmgr.OutcomeUnknownError):
            await session.change_keys(1, busmgr.Key("A1B2C3D4E5F6"), KEY)
    assert r.sim.commands.count("MF_Write") == 1
    assert card.blocks[7].hex() == "a1b2c3d4e5f6ff078069ffffffffffff"
