"""Readers that do all that their manual allows, or leaves open."""

import asyncio

import pytest

import busmgr
from busmgr import Uid
from busmgr.readers.rfid_m1 import Balance, Blocks, Status
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults, serve_pty
from tests.sites import managed
from tests.support import KEY, hexes, now, polling, rig, scripted, until

in_virtual_time = pytest.mark.looptime
either_firmware = pytest.mark.parametrize("echoes", [True, False], ids=["echo", "no echo"])
CHKSUM_ERR = hexes("02 80 01 01 07 87 03")


@pytest.fixture
def card():
    card = MifareClassic("1EA68671")
    card.set_value(5, 100)
    return card


async def open_sector_1(door, card):
    await door.request()
    await door.select((await door.anticollision()).uid_part)
    await door.load_key(KEY)
    await door.authenticate(card.uid, 4)


@in_virtual_time
@either_firmware
@pytest.mark.parametrize(
    ("switch", "seconds"),
    [("radio_time", 0.1), ("radio_time", 0.25), ("radio_time", 0.85), ("device_time", 0.25)],
)
async def test_a_slow_reader_needs_no_tuning(echoes, switch, seconds, card):
    async with rig(SimRfidM1(echoes_sequence=echoes, **{switch: seconds})) as r:
        assert await r.door.poll() is None
        r.sim.present(card)
        assert [(await r.door.poll()).uid for _ in range(3)] == [card.uid] * 3
        async with r.door.mifare(KEY) as session:
            assert await session.decrement(5, 30) == 70
        await r.door.led("green")
        assert (r.door.online, card.value(5)) == (True, 70)


@in_virtual_time
@either_firmware
@pytest.mark.parametrize("seconds", [0.1, 0.25])
async def test_a_slow_readers_first_tap_is_seen_however_short(echoes, seconds, card):
    async with rig(SimRfidM1(echoes_sequence=echoes, radio_time=seconds)) as r:
        for _ in range(20):
            await r.door.poll()
        seen, _ = await asyncio.gather(r.door.poll(), r.sim.tap(card, 0.05))
    assert seen.uid == card.uid


@in_virtual_time
@either_firmware
@pytest.mark.parametrize("radio_time", [0.1, 0.25])
@pytest.mark.parametrize("seconds", [0.5, 1])
async def test_a_full_line_of_slow_readers_sees_every_tap_once(echoes, radio_time, seconds, card):
    switches = {"echoes_sequence": echoes, "radio_time": radio_time}
    line = SimLine(*(SimRfidM1(address, **switches) for address in range(1, 33)), name="a")
    doors = [3, 20, 3, 32]
    async with managed(line) as (_, events):
        await asyncio.sleep(0.5)
        events.clear()
        for number, door in enumerate(doors, 1):
            await line.readers[door - 1].tap(card, seconds)
            await until(lambda: len(events) >= 2 * number, 3)  # noqa: B023
    kinds = busmgr.CardArrived, busmgr.CardLeft
    expected = [(kind, f"a-{door}") for door in doors for kind in kinds]
    assert [(type(event), event.reader) for event in events] == expected


@in_virtual_time
@pytest.mark.parametrize("lateness", range(1, 12))
async def test_a_fence_that_is_answered_twice_is_not_data(lateness, card):
    card.blocks[4] = b"4" * 16
    sim = SimRfidM1(echoes_sequence=False)
    async with rig(sim, packet_timeout=0.05, retries=5) as r:
        sim.present(card)
        await open_sector_1(r.door, card)
        r.line.inject(faults.DropReply(), times=1)
        with busmgr.timing(retries=0), pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.led("red")
        r.line.inject(faults.Late(0.01), command="GetSerNum")
        r.line.inject(faults.Late(0.04 + lateness * 0.005), command="GetSerNum", times=1)
        assert await r.door.read_blocks(4, 2) == b"".join(card.blocks[4:6])
        assert sim.commands.count("GetSerNum") > 2


@in_virtual_time
@pytest.mark.parametrize("call", [busmgr.RfidM1.version, busmgr.RfidM1.find_cards])
async def test_a_fences_reply_fits_no_other_command(call):
    async with rig(SimRfidM1(echoes_sequence=False), retries=0) as r:
        await r.door.identity()
        r.line.inject(faults.Stray(r.line.replies[-1][1]))
        r.line.inject(faults.Truncate(17))
        with pytest.raises((busmgr.ReplyTimeoutError, busmgr.OutcomeUnknownError)):
            await call(r.door)


@in_virtual_time
@either_firmware
async def test_a_damaged_debit_is_sent_again(echoes, card):
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        r.sim.present(card)
        await r.door.reset_field()
        r.sim.damaged_requests = 2
        assert await r.door.hl_decrement(1, 30, wake_all=False) == Balance(card.uid, 70)
        r.sim.damaged_requests = 9
        with pytest.raises(busmgr.ReaderError, match="CHKSUM_ERR"):
            await r.door.hl_decrement(1, 30, wake_all=False)
    assert (card.value(5), r.sim.commands.count("MF_HLDecrement")) == (70, 6)


@in_virtual_time
@pytest.mark.parametrize("reply", [faults.Fault(), faults.FlipBit(7 * 8 + 50), faults.Truncate(12)])
async def test_a_complaint_about_another_frame_repeats_no_debit(reply, card):
    async with rig(SimRfidM1(echoes_sequence=False, hides_awake_cards=True)) as r:
        r.sim.present(card)
        for fault in faults.Stray(CHKSUM_ERR), reply:
            r.line.inject(fault, command="MF_HLDecrement", times=1)
        (outcome,) = await asyncio.gather(r.door.hl_decrement(1, 30), return_exceptions=True)
    assert type(outcome) is (Balance if type(reply) is faults.Fault else busmgr.OutcomeUnknownError)
    assert card.value(5) == 70


@in_virtual_time
@pytest.mark.parametrize("status", range(Status.CRC_ERR, Status.CRD_ERR + 1))
async def test_a_card_at_the_edge_of_the_field_fails_no_poll(status, card):
    async with rig(SimRfidM1()) as r:
        r.sim.present(card)
        r.sim.radio_error = status
        assert await r.door.poll() is None
        r.sim.radio_error = None
        assert (await r.door.poll()).uid == card.uid


@in_virtual_time
async def test_an_address_or_a_speed_that_is_not_echoed_is_an_error():
    async with rig(SimRfidM1(keeps_settings=True)) as r:
        with pytest.raises(busmgr.OutcomeUnknownError, match="SetAddress"):
            await r.door.set_address(9)
        with pytest.raises(busmgr.CorruptReplyError, match="SetBaudrate"):
            await r.door.set_baudrate(9600)
        assert (r.door.address, await r.door.poll()) == (1, None)


@in_virtual_time
async def test_a_select_that_echoes_another_card_is_an_error():
    other_card = ("02 80 01 32 05 00 1E A6 86 71 F9 03", "02 80 01 05 46 88 04 11 22 7D 03")
    async with scripted(other_card, retries=0) as bus:
        with pytest.raises(busmgr.CorruptReplyError):
            await busmgr.RfidM1(bus, 1).select(hexes("1E A6 86 71"))


@in_virtual_time
@pytest.mark.parametrize("look", ["poll", "request", "hl_request", "hl_read"])
async def test_a_field_that_was_left_off_is_switched_on(look, card):
    async with rig(SimRfidM1()) as r:
        r.sim.field.on = False
        r.sim.present(card)
        assert await getattr(r.door, look)(*[4] * (look == "hl_read"))
    assert r.sim.commands.count("RF_RST") == 1


@in_virtual_time
async def test_a_field_that_this_handle_cut_stays_off(card):
    async with rig(SimRfidM1()) as r:
        r.sim.present(card)
        await asyncio.gather(r.door.version(), r.door.poll(), r.door.reset_field(0))
        for _ in range(3):
            r.line.unplug()
            r.line.plug()
            await asyncio.sleep(11)
            assert await r.door.poll() is None
        await r.door.reset_field()
        assert (await r.door.poll()).uid == card.uid


@in_virtual_time
async def test_a_full_line_sees_again_at_once_and_pays_little(card):
    sims = [SimRfidM1(address) for address in range(1, 33)]
    for sim in sims:
        sim.field.on = False
    async with rig(*sims) as r, polling(r.doors):
        await asyncio.sleep(0.5)
        assert all(sim.field.on for sim in sims)
        r.sim.power_cycle()
        r.sim.present(card)
        async with asyncio.timeout(0.5):
            assert (await r.door.poll()).uid == card.uid
        await asyncio.sleep(1)
    assert sims[2].commands.count("RF_RST") == 1


@in_virtual_time
async def test_a_field_that_another_master_cut_comes_back(card):
    async with rig(SimRfidM1()) as r:
        await r.door.poll()
        r.sim.field.on = False
        r.sim.present(card)
        await asyncio.sleep(10)
        await r.door.poll()
        assert (await r.door.poll()).uid == card.uid


@in_virtual_time
@either_firmware
async def test_a_reader_that_says_little_is_polled_all_the_same(echoes, card):
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        r.sim.version = ""
        r.line.inject(faults.DropReply(), command="RF_RST")
        r.sim.power_off()
        while r.door.online is not False:
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.poll()
        r.sim.power_on()
        r.sim.present(card)
        assert (await r.door.poll()).uid == card.uid


@in_virtual_time
async def test_a_high_level_command_takes_the_uid_that_a_poll_gave():
    card = MifareClassic("04112233445566")
    async with rig(SimRfidM1()) as r:
        r.sim.present(card)
        uid = (await r.door.poll()).uid
        assert await r.door.hl_read(4, uid=uid) == Blocks(uid, bytes(16))
        assert await r.door.hl_init_value(1, 9, uid=str(uid)) == uid
        assert await r.door.hl_decrement(1, 2, uid=uid) == Balance(uid, 7)


@in_virtual_time
@pytest.mark.parametrize("uid_format", ["padded", "zero-filled"])
async def test_a_padded_uid_is_asked_for_level_by_level_only_once(uid_format):
    async with rig(SimRfidM1(uid_format=uid_format)) as r:
        await r.door.poll()
        for uid in "04112233445566", "04AABBCCDDEE80":
            r.sim.remove()
            r.sim.present(MifareClassic(uid))
            assert (await r.door.poll()).uid == Uid(uid)
    assert r.sim.commands.count("Select1") == 1


@in_virtual_time
@either_firmware
async def test_a_pattern_that_is_answered_at_its_end_plays_once(echoes):
    async with rig(SimRfidM1(echoes_sequence=echoes, answers_after_pattern=True)) as r:
        for _ in range(2):
            await r.door.beep(0.5)
            await r.door.play_buzzer(0.5, 0.5, cycles=3)
            await r.door.blink("red", cycles=3)
        assert (r.sim.beeps, r.door.counters.timeouts) == (4, 0)


@in_virtual_time
async def test_a_reader_that_answers_at_once_is_not_waited_for():
    async with rig(SimRfidM1(), retries=0) as r:
        await r.door.beep(3)
        r.sim.power_off()
        started = now()
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.beep(3)
        assert now() - started < 1


@in_virtual_time
@either_firmware
@pytest.mark.parametrize("uid_format", ["bare", "counted", "padded"])
@pytest.mark.parametrize("uid", ["1EA68601", "04112233445566"])
@pytest.mark.parametrize("commands_before", [1, 8])
async def test_a_uid_sent_unasked_answers_nothing(echoes, uid_format, uid, commands_before):
    sim = SimRfidM1(echoes_sequence=echoes, uid_format=uid_format, announces_cards=True)
    calls = [
        lambda door: door.read_value(5),
        lambda door: door.decrement(5, 1),
        lambda door: door.select(Uid(uid)[:4]),
        lambda door: door.anticollision(),
        lambda door: door.hl_write(0, bytes(16), wake_all=False),
        lambda door: door.hl_decrement(1, 1, wake_all=False),
        lambda door: door.transceive(b"\x30"),
        lambda door: door.find_cards(),
    ]
    for call in calls:
        async with rig(sim) as r:
            await r.door.set_wiegand(True)
            for _ in range(max(1, commands_before - 1)):
                await r.door.reset_field()
            sim.remove()
            sim.present(MifareClassic(uid))
            # Each of these is truly refused. The fence may collide with the refusal.
            with pytest.raises(busmgr.BusmgrError):
                await call(r.door)
            assert await r.door.version() == sim.version


@in_virtual_time
async def test_a_value_is_read_though_a_uid_comes_first(card):
    async with rig(SimRfidM1(echoes_sequence=False)) as r:
        r.sim.present(card)
        await open_sector_1(r.door, card)
        r.line.inject(faults.Stray(hexes("02 80 01 05 00 1E A6 86 71 CB 03")), times=1)
        assert await r.door.read_value(5) == 100


async def test_old_firmware_over_a_pseudo_terminal(card):
    sim = SimRfidM1(echoes_sequence=False, uid_format="zero-filled", radio_time=0.1)
    sim.field.on, sim.inputs[2] = False, True
    sim.present(card)
    async with serve_pty(SimLine(sim)) as server, busmgr.open_bus(server.port, 115200) as bus:
        door = busmgr.RfidM1(bus, 1, retries=5)
        assert (await door.poll()).uid == card.uid
        await door.output(0, True)
        assert (await door.inputs())[:3] == (True, False, True)
