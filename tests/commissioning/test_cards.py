import traceback
from contextlib import asynccontextmanager

import pytest

import busmgr
from busmgr import Key
from busmgr.cards import AccessBits, Layout
from busmgr.commissioning.cards import KeyedCard
from busmgr.commissioning.keys import KeyList
from busmgr.sim import MifareClassic, SimRfidM1, SimSl500, Ultralight, faults
from tests.models import each_model, each_variant
from tests.support import KEY, now, rig

A, B, LOST = Key("A0A1A2A3A4A5"), Key("B0B1B2B3B4B5"), Key("0123456789AB")
PURSE = AccessBits(data0=0b110, data1=0b011, data2=0b111, trailer=0b011)


def personal_card(layout=Layout.CLASSIC_1K):
    card = MifareClassic("1EA68671", layout)
    card.set_keys(1, A, B, AccessBits(data0=0b100, data1=0b011, trailer=0b011))
    card.set_keys(2, A, LOST)  # its key B can be read
    card.blocks[4], card.blocks[5] = b"key A reads this", b"only B reads it."
    return card


@asynccontextmanager
async def keyed(sim, card, keys, **options):
    sim.present(card)
    keys = keys if isinstance(keys, KeyList) else KeyList.of(map(bytes, keys))
    async with rig(sim) as r, r.door.mifare(KEY, layout=Layout.CLASSIC_4K) as session:
        yield KeyedCard(session, keys, **options)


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


def wrong_keys(count):
    return [Key(f"{number:012}") for number in range(1, count + 1)]


def watch_logins(card):
    logins, authenticate = [], card.authenticate

    def watched(block, kind, key):
        logins.append((block // 4, kind, key))
        authenticate(block, kind, key)

    card.authenticate = watched
    return logins


@pytest.mark.looptime
async def test_a_long_search_comes_last_and_says_truly_how_long_it_takes():
    card, remarks, steps = personal_card(), [], []

    def remark(text):
        remarks.append((text, now(), [each.number for each in held.sectors if not each.whole]))

    options = {"remark": remark, "progress": lambda *step: steps.append(step)}
    async with keyed(SimSl500(), card, [KEY, A, *wrong_keys(400)], **options) as held:
        await held.dump()
        ((text, at, missing),) = remarks
        assert text.startswith("Searching 402 keys for sector 1 takes up to") and missing == [1]
        assert int(text.split()[-2]) == pytest.approx(now() - at, rel=0.1)
    assert any(doing.endswith(" s left") and rest == [200, 402] for doing, *rest in steps)


@pytest.mark.looptime
async def test_a_key_found_far_down_is_next_tried_everywhere():
    card = MifareClassic("1EA68671")
    for sector in card.layout.sectors:
        card.set_keys(sector, LOST, LOST)
    logins = watch_logins(card)
    async with keyed(SimSl500(), card, [*wrong_keys(50), LOST]) as held:
        assert all(sector.whole for sector in await held.dump())
    assert {sector for sector, _, key in logins if key == bytes(wrong_keys(50)[20])} == {0}


@pytest.mark.looptime
async def test_keys_from_a_dump_go_straight_to_their_sectors():
    card, keys = MifareClassic("1EA68671"), wrong_keys(16)
    for sector, key in enumerate(keys):
        card.set_keys(sector, key, key)
    logins = watch_logins(card)
    placed = KeyList.placed((sector, "A", bytes(key)) for sector, key in enumerate(keys))
    async with keyed(SimSl500(), card, placed, size=card.layout) as held:
        assert all(sector.whole for sector in await held.dump())
    assert set(logins) == {(sector, "A", bytes(key)) for sector, key in enumerate(keys)}


@each_model
@pytest.mark.looptime
async def test_a_second_card_does_not_hide_a_4k(variant):
    (sim := variant.sim()).present(MifareClassic("1EA68671"))
    async with keyed(sim, MifareClassic("FE21D7E4", Layout.CLASSIC_4K), [KEY]) as held:
        assert await held.read(200) == bytes(16)
        assert (len(await held.dump()), held.size_is_assumed) == (40, False)


@pytest.mark.looptime
async def test_a_size_that_nothing_confirms_is_marked_as_assumed():
    (mini := MifareClassic("1EA68671", Layout.MINI)).set_keys(0, LOST, LOST)
    async with keyed(SimSl500(), mini, [KEY]) as held:
        assert (len(await held.dump()), held.size_is_assumed) == (16, True)


@each_model
@pytest.mark.looptime
@pytest.mark.parametrize(("layout", "block"), [(Layout.CLASSIC_1K, 64), (Layout.MINI, 20)])
async def test_a_block_past_the_end_is_named(variant, layout, block):
    async with keyed(variant.sim(), MifareClassic("1EA68671", layout), [KEY]) as held:
        with pytest.raises(ValueError, match=f"^block {block} is past .* last is {block - 1}$"):
            await held.read(block)


@pytest.mark.looptime
async def test_a_long_uid_that_no_key_opens_may_be_no_classic():
    async with keyed(SimSl500(), Ultralight("04112233445566"), [KEY]) as held:
        with pytest.raises(busmgr.AuthenticationError, match="may be no MIFARE Classic"):
            await held.read(4)


@pytest.mark.looptime
async def test_a_search_that_fails_leaves_no_key_in_its_traceback():
    async with keyed(sim := SimSl500(), personal_card(), [LOST]) as held:
        sim.remove()
        with pytest.raises(busmgr.NoCardError) as caught:
            await held.dump()
    shown = traceback.TracebackException.from_exception(caught.value, capture_locals=True)
    assert repr(bytes(LOST))[2:-1] not in "".join(shown.format())
