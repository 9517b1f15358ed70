from contextlib import asynccontextmanager

import pytest

import busmgr
from busmgr import Key
from busmgr.cards import AccessBits, Layout
from busmgr.commissioning.cards import KeyedCard
from busmgr.commissioning.keys import parse_keys
from busmgr.sim import MifareClassic, SimRfidM1, faults
from tests.models import each_variant
from tests.support import KEY, rig

A, B, LOST = Key("A0A1A2A3A4A5"), Key("B0B1B2B3B4B5"), Key("0123456789AB")
PURSE = AccessBits(data0=0b110, data1=0b011, data2=0b111, trailer=0b011)


def personal_card(layout=Layout.CLASSIC_1K):
    card = MifareClassic("1EA68671", layout)
    card.set_keys(1, A, B, AccessBits(data0=0b100, data1=0b011, trailer=0b011))
    card.set_keys(2, A, LOST)  # its key B can be read
    card.blocks[4], card.blocks[5] = b"key A reads this", b"only B reads it."
    return card


@asynccontextmanager
async def keyed(sim, card, keys):
    sim.present(card)
    async with rig(sim) as line, line.door.mifare(KEY) as session:
        yield KeyedCard(session, keys)


@each_variant
@pytest.mark.looptime
@pytest.mark.parametrize("layout", Layout)
async def test_a_dump_is_the_whole_card_and_loads_again(variant, layout):
    card = personal_card(layout)
    card.set_value(len(card.blocks) - 2, -5)
    async with keyed(variant.sim(), card, [B, A, KEY]) as held:
        image = b"".join(sector.image() for sector in await held.dump())
    assert image == b"".join(card.blocks)
    assert MifareClassic.from_dump(image).uid == card.uid


@each_variant
@pytest.mark.looptime
async def test_what_the_keys_do_not_open_is_left_out(variant):
    card = personal_card()
    card.set_keys(3, LOST, KEY)  # a key B that can be read logs in, and may do nothing
    async with keyed(variant.sim(), card, [A, KEY]) as held:
        sectors = await held.dump()
    assert [sector.number for sector in sectors if not sector.whole] == [1, 3]
    assert sorted(sectors[1].blocks) == [4, 6] and sectors[1].secret("B") is None
    assert sectors[3].image() == bytes(64)


@each_variant
@pytest.mark.looptime
async def test_the_access_bits_choose_the_key(variant):
    card = personal_card()
    async with keyed(variant.sim(), card, [KEY, A, B]) as held:
        await held.write(4, b"written by key B")
        assert await held.read(5) == b"only B reads it."
    assert card.blocks[4] == b"written by key B"


@pytest.mark.looptime
@pytest.mark.parametrize(
    ("keys", "block", "right", "problem"),
    [
        ([KEY], 4, "read", "no key opens sector 1"),
        ([A], 4, "increment", "only key B may increment block 4"),
        ([A, B], 6, "read", "let no key read block 6"),
    ],
)
async def test_a_refusal_says_what_is_missing(keys, block, right, problem):
    card = MifareClassic("1EA68671")
    card.set_keys(1, A, B, PURSE)
    async with keyed(SimRfidM1(), card, keys) as held:
        with pytest.raises(busmgr.ReaderError, match=problem):
            await held.unlock(block, right)


@pytest.mark.looptime
async def test_a_card_that_leaves_is_not_blamed_on_the_keys():
    async with keyed(sim := SimRfidM1(), personal_card(), [KEY, A, B]) as held:
        sim.line.inject(faults.PullCard(), command="MF_Read", every=6)
        with pytest.raises(busmgr.NoCardError):
            await held.dump()


def test_a_key_list_is_read_as_people_keep_it():
    text = (
        "# site keys\r\n\r\nffffffffffff\r\n  A0 A1 A2 A3 A4 A5  // lobby\r\n"
        "b0:b1:b2:b3:b4:b5, # purse\n0xFFFFFFFFFFFF\n'01-23-45-67-89-AB',-- old"
    )
    assert parse_keys(text) == [KEY, A, B, LOST]


@pytest.mark.parametrize(
    "line",
    [
        "A0A1A2A3A4A",
        "A0A1A2A3A4A5A6",
        "A0A1A2A3A4AG",
        "A0A1A2A3A4A5 B0B1B2B3B4B5",
        "A0A1A2A3A4A5;B0B1B2B3B4B5",
    ],
)
def test_a_bad_key_is_named_by_its_line_alone(line):
    with pytest.raises(ValueError, match=r"^line 2 is not a key") as caught:
        parse_keys(f"FFFFFFFFFFFF\n{line}")
    assert "A0" not in str(caught.value)
