"""The SL500's variants, and the card families that only it reads."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr import Card, Uid
from busmgr.readers.aabb import Sl500, VicinityTag
from busmgr.sim import MifareClassic, SimLine, faults
from busmgr.sim.cards.iso15693 import Iso15693Tag, Srf55v
from busmgr.sim.cards.shc1102 import Shc1102
from busmgr.sim.cards.smartcard import SmartCard
from busmgr.sim.cards.st import Sr176, Srix4k
from busmgr.sim.cards.type_b import At88rf020, TypeBCard
from busmgr.sim.cards.ultralight import FACTORY_KEY, UltralightC
from busmgr.sim.readers.aabb import SimSl500
from tests.support import KEY, hexes

pytestmark = pytest.mark.looptime

UID, LONG_UID, ST_UID = "1EA68671", "04112233445566", "11223344551802D0"
TAG, OTHER_TAG = "78563412000104E0", "AAAAAAAA000104E0"
ALL = ["iso14443a", "iso14443b", "iso15693", "st"]
SELECT_FILE, OK = hexes("00A4040005 F001020304"), hexes("9000")
SITE = """
[lines.lobby]
port = "unused"

[readers.door]
line = "lobby"
model = "sl500"
families = {families}
"""


@pytest.fixture
def sim(request):
    return SimSl500(variant=getattr(request, "param", "F"))


@asynccontextmanager
async def door_at(sim, *cards, **options):
    for card in cards:
        sim.present(card)
    async with busmgr.open_bus(SimLine(sim), 19200) as bus:
        yield Sl500(bus, **options)


def variant(*letters):
    return pytest.mark.parametrize("sim", letters, indirect=True)


@variant("L", "A", "D", "F")
@pytest.mark.parametrize(
    ("call", "variants"),
    [
        (lambda r: r.request(), "LAF"),
        (lambda r: r.desfire_reset(), "AF"),
        (lambda r: r.request_b(), "F"),
        (lambda r: r.iso15693_inventory_one(), "DF"),
    ],
)
async def test_a_variant_has_only_its_own_commands(sim, call, variants):
    async with door_at(sim) as door:
        assert await door.variant() == sim.variant
        sim.commands.clear()
        if sim.variant in variants:
            with pytest.raises(busmgr.NoCardError):
                await call(door)
        else:
            with pytest.raises(busmgr.UnsupportedError, match=f"SL500{sim.variant} does not have"):
                await call(door)
            assert not sim.commands


async def test_nothing_is_withheld_from_an_unknown_model(sim):
    sim.model_name = "YHY523U"
    async with door_at(sim, TypeBCard(UID)) as door:
        assert await door.variant() is None
        assert (await door.request_b()).pupi == Uid(UID)


@variant("L", "A", "D", "F")
async def test_the_default_family(sim):
    async with door_at(sim, MifareClassic(UID), Iso15693Tag(TAG)) as door:
        expected = Card(Uid(TAG), "iso15693") if sim.variant == "D" else Card(Uid(UID))
        assert await door.poll() == expected


@variant("D")
async def test_the_d_has_no_sessions(sim):
    async with door_at(sim) as door:
        with pytest.raises(busmgr.UnsupportedError):
            async with door.mifare(KEY):
                pass


@variant("L", "A", "D", "F")
async def test_what_it_supports_follows_the_variant(sim):
    async with door_at(sim) as door:
        await door.variant()
        assert door.supports("beep")
        assert door.supports("mifare") == door.supports("ultralight") == (sim.variant != "D")


async def test_each_family_is_seen_by_every_poll(sim):
    cards = TypeBCard(UID), Iso15693Tag(TAG), Sr176(ST_UID), MifareClassic(UID), Srix4k(ST_UID)
    async with door_at(sim, families=ALL) as door:
        for card in cards:
            sim.present(card)
            assert [await door.poll() for _ in range(4)] == [Card(card.uid, card.family)] * 4
            sim.remove()
            assert await door.poll() is None


async def test_of_several_cards_the_same_one_keeps_winning(sim):
    async with door_at(sim, Iso15693Tag(OTHER_TAG), Iso15693Tag(TAG), families=ALL) as door:
        first = await door.poll()
        sim.present(MifareClassic(UID))
        assert {await door.poll() for _ in range(4)} == {first}


async def test_a_resting_tag_outlasts_a_restart(sim):
    async with door_at(sim, Iso15693Tag(TAG), families=["iso15693"]) as door:
        for _ in range(2):
            assert (await door.poll()).uid == Uid(TAG)
            sim.power_cycle()


async def test_reads_recover_from_a_restart_without_a_poll(sim):
    async with door_at(sim, Iso15693Tag(TAG)) as door:
        await door.iso15693_read(TAG, 0)
        sim.no_card_status = 0x17
        sim.power_cycle()
        await asyncio.sleep(6)
        with pytest.raises(busmgr.ReaderError):
            await door.iso15693_read(TAG, 0)
        assert await door.iso15693_read(TAG, 0) == bytes(4)


async def test_commands_and_polls_do_not_spoil_each_others_mode(sim):
    async def repeat(call):
        return {await call() for _ in range(10)}

    async with door_at(sim, MifareClassic(UID), Iso15693Tag(TAG)) as door:
        found = await asyncio.gather(repeat(door.poll), repeat(lambda: door.iso15693_read(TAG, 0)))
    assert found == [{Card(Uid(UID))}, {bytes(4)}]


@variant("L")
async def test_a_family_that_the_variant_lacks_does_not_hide_the_others(sim):
    with capture_logs() as logs:
        async with door_at(sim, families=["iso15693", "iso14443a"]) as door:
            assert await door.poll() is None
            sim.present(MifareClassic(UID))
            assert (await door.poll()).uid == Uid(UID)
    assert [entry["skipped"] for entry in logs if "skipped" in entry] == [["iso15693"]]


@variant("L")
async def test_with_no_family_left_a_poll_says_so(sim):
    async with door_at(sim, families=["iso15693"]) as door:
        with pytest.raises(busmgr.UnsupportedError, match="SL500D or SL500F"):
            await door.poll()


async def test_a_config_chooses_the_families(sim, tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE.format(families=["iso14443b", "iso15693"]))
    sim.present(MifareClassic(UID))
    sim.present(Iso15693Tag(TAG))
    async with busmgr.Manager.from_file(path, ports={"lobby": SimLine(sim)}) as site:
        arrival = await anext(e async for e in site.events() if isinstance(e, busmgr.CardArrived))
    assert arrival.uid == Uid(TAG)


@pytest.mark.parametrize("families", ['["felica"]', "[]", '"iso15693"', "1", "[[]]"])
def test_a_config_with_bad_families_lists_the_choices(families, tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE.format(families=families))
    with pytest.raises(busmgr.ConfigError, match=r"readers\.door.*one or more of 'iso14443a'"):
        busmgr.Manager.from_file(path)


async def test_ultralight_c(sim):
    async def log_in(key):
        await door.request()
        await door.ultralight_select()
        await door.ultralight_c_authenticate(key)

    card, new_key = UltralightC(LONG_UID), bytes(range(16))
    card.protect(4)
    async with door_at(sim, card) as door:
        with pytest.raises(busmgr.AuthenticationError):
            await log_in(new_key)
        await log_in(FACTORY_KEY)
        await door.ultralight_c_change_key(new_key)
        await door.halt()
        await log_in(new_key)
        await door.ultralight_write(20, b"page")
    assert (card.key, card.pages[20]) == (new_key, b"page")


@pytest.mark.parametrize(
    ("kind", "uid", "activate"),
    [
        (SmartCard, UID, Sl500.prox_reset),
        (SmartCard, LONG_UID, Sl500.desfire_reset),
        (TypeBCard, UID, Sl500.request_b),
    ],
)
async def test_apdus_after_a_poll_and_again(sim, kind, uid, activate):
    async with door_at(sim, kind(uid), families=ALL) as door:
        await door.poll()
        for _ in range(3):
            await activate(door)
            assert await door.exchange_apdu(SELECT_FILE) == OK
        assert (await door.poll()).uid == Uid(uid)


async def test_an_apdu_is_never_repeated(sim):
    async with door_at(sim, SmartCard(LONG_UID)) as door:
        await door.desfire_reset()
        sim.line.inject(faults.DropReply(), command="rf_cos_command")
        with pytest.raises(busmgr.OutcomeUnknownError):
            await door.exchange_apdu(SELECT_FILE)
    assert sim.commands.count("rf_cos_command") == 1


async def test_shc1102(sim):
    async with door_at(sim, Shc1102(UID, "01020304")) as door:
        await door.request()
        await door.shc1102_authenticate("01020304")
        await door.shc1102_write(9, b"data")
        assert await door.shc1102_read(9) == b"data"


async def test_at88rf020_mode_outlasts_polls_and_an_empty_field(sim):
    card = At88rf020(UID)
    async with door_at(sim) as door:
        await door.set_card_type("at88rf020")
        await door.poll()
        await asyncio.sleep(6)
        with pytest.raises(busmgr.NoCardError):
            await door.request_b()
        sim.present(card)
        await door.request_b()
        await door.at88rf020_authenticate(bytes(8))
        await door.at88rf020_write(4, b"8 bytes.")
        await door.at88rf020_count(b"signed")
        await door.at88rf020_lock(hexes("10000000"))
        with pytest.raises(busmgr.ReaderError):
            await door.at88rf020_write(4, bytes(8))
        assert (await door.at88rf020_read(4), card.counter) == (b"8 bytes.", 1)
        await door.at88rf020_deselect()
        with pytest.raises(busmgr.NoCardError):
            await door.request_b(wake_all=False)


async def test_st_cards_one_after_the_other(sim):
    async with door_at(sim, Sr176(ST_UID, 1), Srix4k(ST_UID, 2), families=["st"]) as door:
        await door.poll()
        assert await door.st_select() == 1
        await door.sr176_write(4, b"hi")
        await door.sr176_protect(0b100)
        with pytest.raises(busmgr.ReaderError):
            await door.sr176_write(4, b"no")
        assert await door.sr176_read(4) == b"hi"
        await door.st_complete()
        assert await door.st_select() == 2
        await door.srix4k_write(7, b"data")
        assert (await door.srix4k_read(7), await door.srix4k_uid()) == (b"data", Uid(ST_UID))
        await door.st_complete()
        with pytest.raises(busmgr.NoCardError):
            await door.st_select()


async def test_the_largest_inventory(sim):
    tags = [Iso15693Tag(bytes([n]) + b"\xaa" * 6 + b"\xe0", dsfid=0xAA) for n in range(27)]
    async with door_at(sim) as door:
        assert await door.iso15693_inventory() == []
        await door.set_baudrate(4800)
        for tag in tags:
            sim.present(tag)
        assert await door.iso15693_inventory() == [VicinityTag(tag.uid, 0xAA) for tag in tags]
        assert door.counters.timeouts == 0


async def test_quiet_and_selected_tags(sim):
    tag, other = Iso15693Tag(TAG), Iso15693Tag(OTHER_TAG)
    async with door_at(sim, tag, other) as door:
        with pytest.raises(busmgr.NoCardError):
            await door.iso15693_inventory_one()
        await door.iso15693_stay_quiet(TAG)
        assert (await door.iso15693_inventory_one()).uid == other.uid
        await door.iso15693_write("any", 1, b"any.")
        await door.iso15693_select(TAG)
        await door.iso15693_write("selected", 1, b"mine")
        await door.iso15693_reset_to_ready(TAG)
    assert (tag.blocks[1], other.blocks[1], tag.state) == (b"mine", b"any.", "ready")


@pytest.mark.parametrize(("whole", "block_count"), [(False, None), (True, 28)])
async def test_a_tags_memory_and_locks(whole, block_count):
    tag = Iso15693Tag(TAG)
    async with door_at(SimSl500(whole_system_information=whole), tag) as door:
        await door.iso15693_write(TAG, 1, b"data")
        await door.iso15693_lock_block(TAG, 1)
        await door.iso15693_write_afi(TAG, 0x30)
        await door.iso15693_lock_afi(TAG)
        await door.iso15693_write_dsfid(TAG, 7)
        await door.iso15693_lock_dsfid(TAG)
        assert await door.iso15693_read(TAG, 1, option=True) == b"\x01data"
        assert await door.iso15693_block_security(TAG, 0, 2) == [False, True]
        assert await door.transceive(hexes("02 20 01")) == b"\0data"
        facts = await door.iso15693_system_information(TAG)
    assert (facts.uid, facts.afi, facts.dsfid, facts.block_count) == (tag.uid, 0x30, 7, block_count)
    assert tag.locked == {1, "afi", "dsfid"}


async def test_infineon_tags(sim):
    tag = Srf55v(TAG, afi=0x31)
    tag.blocks[2:4] = b"one.", b"two."
    async with door_at(sim, tag, Iso15693Tag(OTHER_TAG)) as door:
        assert await door.srf55v_inventory(0x30) == [VicinityTag(tag.uid, 0)]
        assert await door.srf55v_inventory(0x40) == []
        assert await door.srf55v_read(TAG, 1) == b"one.two."


@pytest.mark.parametrize(
    "fault", [faults.DropReply(), faults.DropRequest(), faults.Late(0.15), faults.Truncate(7)]
)
@pytest.mark.parametrize(
    ("kind", "uid"),
    [(MifareClassic, LONG_UID), (TypeBCard, UID), (Iso15693Tag, TAG), (Sr176, ST_UID)],
)
async def test_no_single_loss_hides_a_resting_card(kind, uid, fault):
    for step in range(1, 50):
        sim, card = SimSl500(), kind(uid)
        async with door_at(sim, card, families=ALL) as door:
            loss = sim.line.inject(fault, every=step, times=1)
            assert [await door.poll() for _ in range(2)] == [Card(card.uid, card.family)] * 2, step
        if not loss.hits:
            return
    pytest.fail("two polls take more steps than were tried")


async def test_a_poll_cancelled_at_any_moment_leaves_the_field_on(sim):
    async with door_at(sim, TypeBCard(UID), families=["iso14443b"]) as door:
        for milliseconds in range(1, 60, 3):
            with suppress(TimeoutError):
                await asyncio.wait_for(door.poll(), milliseconds / 1000)
            assert await door.poll() == Card(Uid(UID), "iso14443b"), milliseconds
