"""Settings, cards and changes of mode, against the simulator."""

import asyncio
from itertools import pairwise

import pytest
import structlog

import busmgr
from busmgr import Card, Key, Uid
from busmgr.cards import AccessBits
from busmgr.readers.acg import AcgDual, AcgDualAscii, DesKey, Flag, Register, Status
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults, serve_pty
from busmgr.sim.cards.desfire import Desfire
from busmgr.sim.cards.smartcard import SmartCard
from busmgr.sim.cards.st import Sr176, Srix4k
from busmgr.sim.cards.type_b import TypeBCard
from busmgr.sim.cards.ultralight import Ultralight
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from tests.models import VARIANTS, each_of
from tests.readers.acg.scripts import Swap
from tests.support import KEY, hexes, now, rig

each_acg = each_of([variant for variant in VARIANTS if variant.name.startswith("acg")])
each_mode = pytest.mark.parametrize("model", [SimAcgDual, SimAcgDualAscii], ids=["binary", "ascii"])
virtual = pytest.mark.looptime

UID, LONG_UID, ST_UID = "1EA68671", "04112233445566", "01020304050802D0"
SECRET = Key("A1B2C3D4E5F6")


@virtual
@each_acg
async def test_ordinary_use_writes_nothing_to_the_eeprom(variant):
    async with rig(variant.sim()) as r:
        before = bytes(r.sim.eeprom)
        r.sim.present(MifareClassic(UID))
        await r.door.poll()
        await r.door.led("red")
        await r.door.poll()
        assert (r.sim.led, r.sim.eeprom) == ("red", before)
        assert "Write EEPROM" not in r.sim.commands


@virtual
@each_mode
@pytest.mark.parametrize("flags", range(8))
async def test_each_type_of_card_under_each_format(model, flags):
    chosen = Flag.NEW_SERIAL_MODE, Flag.EXTENDED_ID, Flag.REQA_EXTENDED_ID
    stored = {flag: flags >> bit & 1 for bit, flag in enumerate(chosen)}
    cards = [MifareClassic(UID), Ultralight(LONG_UID), SmartCard(LONG_UID + "778899")]
    cards += [TypeBCard("B10D0304"), Sr176(ST_UID)]
    async with rig(model(stored=stored, atqa_order="big" if flags % 2 else "little")) as r:
        for card in cards:
            r.sim.remove()
            r.sim.present(card)
            seen = await r.door.poll()
            assert seen.uid == card.uid
            assert seen.family == card.family or (card.family == "iso14443b" and not flags & 3)
        for card in cards:
            r.sim.present(card)
        assert {card.uid for card in await r.door.list_tags()} == {card.uid for card in cards}
        assert [(await r.door.select(card.uid)).uid for card in cards] == [c.uid for c in cards]


@virtual
@each_acg
async def test_memory_cards(variant):
    async with rig(variant.sim()) as r:
        for card, size in (Sr176(ST_UID), 2), (Srix4k(ST_UID), 4), (Ultralight(LONG_UID), 16):
            r.sim.remove()
            r.sim.present(card)
            await r.door.select()
            data = b"\x12\x34\x56\x78".ljust(16, b"\0")[:size]
            await r.door.write_block(8, data)
            assert await r.door.read_block(8) == data


@virtual
@each_mode
async def test_locking_an_sr176(model):
    async with rig(model()) as r:
        r.sim.present(Sr176(ST_UID))
        await r.door.select()
        await r.door.sr176_lock(5)
        with pytest.raises(busmgr.ReaderError, match="locked already") as caught:
            await r.door.sr176_lock(4)
        assert not isinstance(caught.value, busmgr.AuthenticationError)
        with pytest.raises(busmgr.ReaderError):
            await r.door.write_block(4, b"ab")


@virtual
@each_mode
async def test_stored_keys_and_value_blocks(model):
    card = MifareClassic(UID)
    card.set_keys(1, SECRET, SECRET)
    async with rig(model()) as r:
        r.sim.present(card)
        await r.door.store_key(31, SECRET)
        await r.door.select()
        with pytest.raises(busmgr.AuthenticationError):
            await r.door.authenticate_transport(4)
        await r.door.select()
        await r.door.authenticate_stored(4, 31)
        await r.door.init_value(4, -3)
        assert await r.door.increment(4, 259) == 256
        assert await r.door.copy_value(4, 5) == 256
        await r.door.halt()
        with pytest.raises(busmgr.NoCardError):
            await r.door.read_value(5)
    assert card.value(5) == 256


@virtual
@each_mode
async def test_des_against_published_vectors(model):
    single = DesKey("133457799BBCDFF1"), "0123456789ABCDEF", "85E813540F0AB405"
    triple = DesKey("80" + "00" * 15), "00" * 8, "FAFD5084374FCE34"
    async with rig(model()) as r:
        for key, plain, cipher in single, triple:
            await r.door.store_des_key(3, key)
            assert await r.door.encrypt(hexes(plain), key) == hexes(cipher)
            assert await r.door.decrypt(hexes(cipher), 3) == hexes(plain)


@virtual
@each_acg
async def test_high_speed_select_of_one_card_among_several_and_a_transfer(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(card := SmartCard(LONG_UID))
        r.sim.present(MifareClassic("FB000001"))
        active = await r.door.high_speed_select(uid=LONG_UID)
        assert (active.card.uid, active.kbaud, active.frame_size) == (card.uid, 424, 256)
        assert active.ats == card.ats * r.sim.settings[Flag.EXTENDED_ID]
        assert await r.door.transceive(hexes("00A4040005F001020304")) == hexes("9000")


@virtual
@each_mode
@pytest.mark.parametrize(
    "call",
    [
        lambda door: door.decrement(5, 1),
        lambda door: door.copy_value(5, 6),
        lambda door: door.write_block(7, bytes(16)),
        lambda door: door.sr176_lock(5),
        lambda door: door.transceive(b"\x60"),
        lambda door: door.store_key(0, SECRET),
        lambda door: door.set_address(9),
    ],
)
async def test_what_is_never_sent_twice(model, call):
    class DropAllButStop(faults.Fault):
        def distort(self, reply, reader, random):
            return reply if reader.commands[-1] == "Abort Continuous Read" else []

    async with rig(model()) as r:
        await r.door.version()
        r.sim.commands.clear()
        r.line.inject(DropAllButStop())
        with pytest.raises(busmgr.OutcomeUnknownError):
            await call(r.door)
    assert len([name for name in r.sim.commands if name != "Abort Continuous Read"]) == 1


@virtual
@each_mode
async def test_a_trailer_that_was_refused_is_not_reported_as_written(model):
    card, key_b = MifareClassic(UID), Key("B0B1B2B3B4B5")
    card.set_keys(1, KEY, key_b, AccessBits(0b000, 0b000, 0b000, 0b011))  # only B may change keys
    before = card.blocks[7]
    async with rig(model()) as r:
        r.sim.present(card)
        async with r.door.mifare(KEY) as session:
            for key_a in KEY, SECRET:
                with pytest.raises(busmgr.ReaderError) as caught:
                    await session.change_keys(1, key_a, SECRET)
                assert caught.value.status is Status.FAILURE
    assert card.blocks[7] == before


@virtual
@each_mode
async def test_a_card_that_leaves_after_its_trailer_is_written(model):
    class Leave(faults.Fault):
        def distort(self, reply, reader, random):
            reader.remove()
            return reply

    async with rig(model()) as r:
        r.sim.present(MifareClassic(UID))
        r.line.inject(Leave(), command="Write Block")
        async with r.door.mifare(KEY) as session:
            with pytest.raises(busmgr.OutcomeUnknownError, match="both old and new"):
                await session.change_keys(1, SECRET, SECRET)


@virtual
@each_mode
async def test_stored_settings_wait_for_a_reset_and_live_ones_end_with_it(model):
    async with rig(model()) as r:
        r.sim.present(MifareClassic(LONG_UID))
        await r.door.set_tag_type("st")
        for flag in Flag.FRAME_VERSION_2, Flag.EXTENDED_ID, Flag.REQA_EXTENDED_ID:
            await r.door.write_flag(flag)
        assert await r.door.poll() is None
        await r.door.reset()
        assert (await r.door.poll()).atqa == 0x0044
        stored = await r.door.configuration()
        with pytest.raises(ValueError, match="internal"):
            await r.door.write_register(Register.PROTOCOL_3, 0x48)
    assert (stored[Flag.FRAME_VERSION_2], stored[Register.PROTOCOL_3]) == (1, 0x40)
    assert (stored.baudrate, stored.tag_types) == (9600, ("iso14443a", "iso14443b", "st"))


@virtual
@each_mode
async def test_live_settings_are_put_back_after_a_power_cut(model):
    async with rig(model()) as r:
        await r.door.set_tag_type("iso14443b")
        await r.door.include_tag_type("st")
        await r.door.set_tag_type("iso14443b")
        await r.door.set_register(Register.AFI, 7)
        wanted = r.sim.settings
        r.sim.power_cycle()
        await asyncio.sleep(6)
        await r.door.poll()
        assert r.sim.settings == wanted
        r.sim.present(TypeBCard(UID))
        assert await r.door.poll() == Card(Uid(UID), "iso14443b")


@virtual
async def test_a_frame_version_that_a_power_cut_brings_in_is_followed():
    async with rig(SimAcgDual()) as r:
        r.sim.present(MifareClassic(UID))
        await r.door.write_flag(Flag.FRAME_VERSION_2)
        r.sim.power_cycle()
        assert (await r.door.poll()).uid == Uid(UID)


@virtual
@each_mode
async def test_timeouts_follow_the_reset_registers(model):
    slowest = {Register.RESET_OFF_TIME: 255, Register.RESET_RECOVERY_TIME: 255}
    async with rig(model(stored=slowest, slow_search=True)) as r:
        assert await r.door.poll() is None
        await r.door.set_flag(Flag.RECOVERY_MULTIPLIER, 3)
        began = now()
        assert await r.door.poll() is None
        assert now() - began > 3 * 5 * 0.255
        assert r.door.counters.timeouts == 0


@virtual
async def test_the_guard_time_is_left_before_each_request():
    async with rig(SimAcgDual(stored={Register.GUARD_TIME: 255}), baudrate=115200) as r:
        await r.door.version()
        times = [await r.door.version() and now() for _ in range(4)]
    assert min(b - a for a, b in pairwise(times)) >= 0.0096 + r.sim.device_time


@virtual
@pytest.mark.parametrize("lost_resets", [0, 2])
@pytest.mark.parametrize("address", [1, None])
async def test_a_new_address(address, lost_resets):
    line = SimLine(sim := SimAcgDual(1))
    line.inject(faults.DropRequest(), command="Reset", times=lost_resets)
    async with busmgr.open_bus(line, 9600) as bus:
        door = AcgDual(bus, address)
        await door.set_address(0x46)
        assert (sim.address, await door.read_address()) == (0x46, 0x46)
        assert door.address == (address and 0x46)


@virtual
async def test_a_reader_that_will_not_restart_is_still_reached():
    async with rig(SimAcgDual(1)) as r:
        r.line.inject(faults.DropRequest(), command="Reset")
        with pytest.raises(busmgr.OutcomeUnknownError, match="station 9; power-cycle"):
            await r.door.set_address(9)
        assert await r.door.read_address() == 1


@virtual
@each_mode
async def test_a_new_speed(model):
    async with rig(model()) as r:
        await r.door.set_baudrate(460800)
        r.sim.power_cycle()
        assert (r.sim.baudrate, r.bus.baudrate, await r.door.poll()) == (460800, 460800, None)


@virtual
async def test_a_shared_line_refuses_what_would_break_it():
    async with rig(SimAcgDual(1), SimAcgDual(2), SimRfidM1(1)) as r:
        for call in (
            lambda: r.door.set_baudrate(19200),
            lambda: r.door.set_address(2),
            lambda: r.door.set_address(0x90),
            r.door.use_ascii_mode,
        ):
            with pytest.raises(busmgr.ConfigError):
                await call()
        assert not r.line.requests
        await r.door.set_baudrate(19200, force=True)
        assert (r.sim.baudrate, r.bus.baudrate) == (19200, 9600)
        assert await r.doors[1].version() == "Dual 2.2"


@virtual
@each_mode
async def test_keys_stay_out_of_traces(model):
    key = DesKey("C0FFEE0123456789C0FFEE9876543210")
    with structlog.testing.capture_logs() as logs:
        async with rig(model(), trace=True) as r:
            r.sim.present(Desfire(LONG_UID, key))
            await r.door.store_des_key(0, key)
            await r.door.store_key(0, Key("C0FFEE012345"))
            await r.door.encrypt(bytes(8), key)
            async with r.door.desfire() as card:
                await card.authenticate(0, key)
                await card.change_key(0, key, key)
    shown = repr([logs, key]).replace(" ", "").upper()
    assert "HIDDEN" in repr(logs).upper()
    assert "C0FFEE" not in shown and b"C0FFEE".hex().upper() not in shown


async def test_from_the_factory_to_a_party_line_and_back_over_a_pseudo_terminal():
    line = SimLine(sim := SimAcgDualAscii())
    sim.present(Desfire(LONG_UID))
    async with serve_pty(line) as pty, busmgr.open_bus(pty.port, 9600, allowance=0.3) as bus:
        factory = AcgDualAscii(bus, name="door", fast_poll=True)
        async with factory.continuous_read() as cards:
            assert (await anext(cards)).uid == Uid(LONG_UID)
        door = await factory.use_binary_mode(7)
        await door.set_baudrate(115200)
        assert (door.name, await door.station_ids()) == ("door", [7])
        await door.poll()
        assert sim.settings.tag_types == ("iso14443a",)
        async with door.desfire() as card:
            assert (await card.version()).uid == Uid(LONG_UID)
        with pytest.raises(busmgr.LineDownError, match="detached"):
            await factory.version()
        assert (await (await door.use_ascii_mode()).poll()).uid == Uid(LONG_UID)


@virtual
async def test_a_burst_of_lost_replies_does_not_pass_for_a_missing_register():
    flags = Flag.NEW_SERIAL_MODE, Flag.EXTENDED_ID, Flag.REQA_EXTENDED_ID
    async with rig(SimAcgDual(stored=dict.fromkeys(flags, True))) as r:
        r.line.inject(faults.DropReply(), command="Read EEPROM", times=5)
        r.sim.present(Ultralight(LONG_UID))
        assert (await r.door.poll()).uid == Uid(LONG_UID)


@virtual
async def test_firmware_that_ignores_register_reads_is_polled_with_the_defaults():
    async with rig(SimAcgDual()) as r:
        r.line.inject(faults.DropRequest(), command="Read EEPROM")
        r.sim.present(MifareClassic(UID))
        assert (await r.door.poll()).uid == Uid(UID)


@virtual
async def test_one_stray_byte_does_not_settle_the_format_of_uids():
    flags = Flag.NEW_SERIAL_MODE, Flag.EXTENDED_ID, Flag.REQA_EXTENDED_ID
    async with rig(SimAcgDual(stored=dict.fromkeys(flags, True))) as r:
        r.line.inject(Swap(hexes("02 00 01 41 40 03")), command="Read EEPROM", times=1)
        r.sim.present(MifareClassic("04C9B3D9"))
        assert (await r.door.poll()).uid == Uid("04C9B3D9")
