"""Cards, keys, signals, settings and files, by hand and under a manager."""

import asyncio
import json
from contextlib import suppress
from random import Random

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr.readers.osdp import Nak
from busmgr.readers.osdp.commands import Code, Reply
from busmgr.readers.osdp.results import TransferFlag
from busmgr.readers.reports import Arrival, InputStates, KeypadEntry, TamperState
from busmgr.sim import MifareClassic, SimLine, SimOsdp, faults
from busmgr.sim.readers.osdp import Quirk
from tests.readers.osdp.rigs import (
    BADGE,
    KEY,
    OTHER_KEY,
    heard,
    parsed,
    plain_and_secure,
    rig,
    site,
)
from tests.support import hexes, now, polling, until

pytestmark = pytest.mark.looptime


async def test_a_doors_events():
    line = SimLine(sim := SimOsdp(1, key=KEY, inputs=2))
    gate = {"address": 1, "key": KEY, "keypad": True, "inputs": {"exit": 1}}
    async with site(line, gate=gate) as manager:
        events, door = manager.events(), manager.readers["gate"]
        sim.read_wiegand(12, 3456)
        sim.press("1234#")
        sim.set_input(1, True)
        sim.set_input(1, False)
        sim.set_tamper(True)
        sim.inputs[1] = sim.tamper = False  # as they were when the link began
        card, keys = await asyncio.gather(door.next_card(), door.next_keys())
        assert (card.number, keys, manager.card_at("gate")) == (3456, "1234", None)
        await asyncio.sleep(1)
    common = {"id", "time", "line", "reader"}
    records = [json.loads(event.to_json()) async for event in events]
    read = {"uid": "0606C040", "bits": 26, "facility": 12, "number": 3456}
    assert [{k: v for k, v in each.items() if k not in common} for each in records[1:]] == [
        {"event": "reader_online"},
        {"event": "tamper_changed", "active": False},
        {"event": "input_changed", "input": 0, "active": False},
        {"event": "input_changed", "input": 1, "name": "exit", "active": False},
        {"event": "card_arrived", **read},
        {"event": "card_left", **read},
        {"event": "keys_entered", "keys": "1234"},
        {"event": "input_changed", "input": 1, "name": "exit", "active": True},
        {"event": "input_changed", "input": 1, "name": "exit", "active": False},
        {"event": "tamper_changed", "active": True},
    ]


async def test_cards_of_any_length_come_once_for_each_tap():
    async with rig() as it:
        for bits in 1, 9, 32, 33, 56, 200, 1024:
            it.sim.read_card(data := b"\x80" * ((bits + 7) // 8), bits)
            card = await it.door.poll()
            assert (card.uid, card.bits, card.number, card.partial) == (data, bits, None, False)
        for _ in range(2):
            await it.sim.tap(MifareClassic("1EA68671"))
        cards = [await it.door.poll() for _ in range(3)]
        assert [card and str(card.uid) for card in cards] == ["1EA68671", "1EA68671", None]


@pytest.mark.parametrize(
    ("code", "data"),
    [
        (Code.RAW, ""),
        (Code.RAW, "00 01 0000"),
        (Code.RAW, "00 01 1A00 0606"),
        (Code.RAW, "00 01 0400"),
        (Code.FMT, "00 00 05"),
        (Code.KEYPAD, "00"),
        (Code.LSTATR, ""),
        (Code.PDCAP, "01"),
        (0x57, "0102"),
    ],
)
async def test_a_malformed_or_unknown_report_is_passed_over(code, data):
    async with rig(keypad=True) as it:
        await it.door.poll()
        it.door.reports.clear()
        it.sim._report(code, hexes(data))
        assert (await it.door.poll(), it.door.reports, it.sim.handshakes) == (None, [], 1)


async def test_a_faulty_input_is_not_active_and_an_attached_head_can_be_tampered_with():
    async with rig() as it:
        it.sim._report(Code.ISTATR, b"\0\1\2\3")
        it.sim._report(Code.RSTATR, b"\0\2")
        it.sim.set_tamper(False)
        await it.door.poll()
        inputs = InputStates((False, True, False, False))
        assert it.door.reports[-3:] == [inputs, TamperState(True), TamperState(True)]


async def test_cards_that_nobody_polls_for_are_bounded():
    async with rig() as it:
        await it.door.poll()
        for number in range(70):
            it.sim.read_wiegand(1, number)
        with capture_logs() as logs:
            await asyncio.sleep(400)
        assert ((await it.door.poll()).number, len(logs)) == (6, 6)


async def test_a_card_that_has_been_handed_over_is_not_kept_for_a_later_poll():
    async with rig() as it:
        it.sim.read_card(BADGE)
        await it.door.next_card()
        it.sim.read_card(BADGE)
        await asyncio.sleep(60)
        assert await it.door.poll() is None
    line = SimLine(sim := SimOsdp(1, key=KEY))
    with capture_logs() as logs:
        async with site(line, gate={"address": 1, "key": KEY, "poll_interval": 10}) as manager:
            for number in range(100):
                sim.read_wiegand(1, number)
                await asyncio.sleep(3.3)
            await asyncio.sleep(4)
            assert await manager.readers["gate"].poll() is None
    assert [log for log in logs if log["log_level"] != "info"] == []


@plain_and_secure
@pytest.mark.parametrize("outage", ["silence", "line down"])
@pytest.mark.parametrize("seconds", [2, 60])
async def test_what_a_reader_kept_through_a_long_outage_opens_no_door(key, outage, seconds):
    line, is_long = SimLine(sim := SimOsdp(1, key=key, inputs=1)), seconds > 8
    gate = {"address": 1, "key": key, "insecure": not key, "keypad": True}
    async with site(line, gate=gate) as manager:
        await asyncio.sleep(1)
        events = manager.events(replay=False)
        deafness = line.inject(faults.DropRequest())
        if outage == "line down":
            line.unplug()
        for number in range(12):
            sim.read_wiegand(1, number)
        sim.press("1#")
        for active in True, False:
            sim.set_input(0, active)
            sim.set_tamper(active)
        await asyncio.sleep(seconds)
        deafness.stop()
        line.plug()
        if outage == "silence":
            await until(lambda: manager.readers["gate"].online)
        else:
            await asyncio.sleep(6)
        sim.read_wiegand(1, 99)
        await asyncio.sleep(3)
    events = [event async for event in events]
    cards = [(e.number, e.already_present) for e in events if e.kind == "card_arrived"]
    assert cards == [*((number, is_long) for number in range(12)), (99, False)]
    kinds = [event.kind for event in events]
    counts = [kinds.count(kind) for kind in ("keys_entered", "input_changed", "tamper_changed")]
    assert counts == ([0, 0, 2] if is_long else [1, 2, 2])
    assert "reader_online" not in kinds[kinds.index("card_arrived") :]


async def test_keypad_entries():
    async with rig(keypad=True) as it, polling(it.doors):
        for keys, pause in [
            ("#*#12", 9),
            ("34#", 0),
            ("99", 11),
            ("7*A0#", 0),
            ("1" * 33 + "#", 0),
            ("2" * 32 + "#", 1),
        ]:
            it.sim.press(keys)
            await asyncio.sleep(pause)
        it.sim._report(Code.RAW, hexes("00 01 0400 50"))
        it.sim._report(Code.RAW, hexes("00 01 0400 06"))
        it.sim._report(Code.RAW, hexes("00 01 0400 B0"))
        await asyncio.sleep(1)
    assert [each.keys for each in heard(it.door, KeypadEntry)] == ["1234", "A0", "2" * 32, "56"]


async def test_waiting_for_keys_leaves_the_cards_for_poll():
    async with rig(keypad=True) as it:
        it.sim.read_card(BADGE)
        it.sim.press("1#")
        assert (await it.door.next_keys(), (await it.door.poll()).uid) == ("1", BADGE)


@pytest.mark.parametrize("quirks", [Quirk.NONE, Quirk.KEYS_AS_CARDS])
async def test_keys_go_nowhere_unless_a_keypad_is_asked_for(quirks):
    async with rig(SimOsdp(1, key=KEY, quirks=quirks)) as it:
        it.sim.press("1234#")
        assert await it.door.poll() is None
        assert heard(it.door, KeypadEntry) == heard(it.door, Arrival) == []
        with pytest.raises(busmgr.UnsupportedError, match="keypad=True"):
            await it.door.next_keys()


@plain_and_secure
async def test_a_trace_has_no_pin_and_nothing_of_a_key(key):
    with capture_logs() as logs:
        async with rig(
            SimOsdp(1, key=key, quirks=Quirk.KEYS_GATHERED), keypad=True, trace=True
        ) as it:
            await it.door.poll()
            it.sim.press("8642#")
            it.line.inject(faults.DropReply(), times=3)
            with suppress(busmgr.ReplyTimeoutError):
                await it.door.poll()
            await it.door.beep()  # which first gets the poll's reply
            if key:
                await it.door.set_key(OTHER_KEY)
    assert heard(it.door, KeypadEntry) == [KeypadEntry("8642")]
    shown = {parsed(hexes(log["frame"])).code for log in logs if log.get("frame", "<")[0] != "<"}
    assert {0x60, 0x6A, Code.ACK} <= shown and not shown & {Code.KEYPAD, 0x75, 0x76, 0x77, 0x78}
    assert "8642" not in repr([logs, it.door.reports, Reply(Code.KEYPAD, b"8642")])


async def test_timed_signals_end_on_the_readers_own_timers():
    async with rig() as it:
        await it.door.led("red")
        await it.door.led("green", seconds=2)
        await it.door.output(0, True, seconds=3)
        await it.door.text("Come in", 2)
        assert (it.sim.led, it.sim.outputs[0], it.sim.text) == ("green", True, "Come in")
        it.line.unplug()
        await asyncio.sleep(3.1)
        assert (it.sim.led, it.sim.outputs[0], it.sim.text) == ("off", False, "")


@pytest.mark.parametrize("left_on_by", ["this handle", "an earlier program"])
async def test_a_pulse_ends_off_even_if_the_output_was_on(left_on_by):
    async with rig() as it:
        if left_on_by == "this handle":
            await it.door.output(0, True)
        else:
            it.sim._outputs[0].set(True)
        await it.door.output(0, True, seconds=1)
        await it.door.output(1, False, seconds=1)
        assert (await it.door.outputs())[:2] == (True, False)
        await asyncio.sleep(1.1)
        assert it.sim.outputs[:2] == [False, True]


async def test_the_host_keeps_a_time_that_the_reader_cannot():
    async with rig() as it:
        await it.door.output(0, True, seconds=7000)
        await asyncio.sleep(6999)
        assert it.sim.outputs[0]
        await asyncio.sleep(2)
        assert not it.sim.outputs[0]


async def test_an_output_that_the_reader_turns_out_to_lack_is_owed_nothing():
    with capture_logs() as logs:
        async with rig(SimOsdp(1, key=KEY, outputs=0)) as it:
            with pytest.raises(busmgr.UnsupportedError, match="no output 0"):
                await it.door.output(0, True, seconds=5)
            await asyncio.sleep(1)
    assert [log["event"] for log in logs] == ["line up", "reader online"]


@pytest.mark.parametrize("quirks", [Quirk.NONE, Quirk.NO_TIMERS])
@pytest.mark.parametrize("has_started", [False, True])
async def test_the_last_signal_wins(quirks, has_started):
    async with rig(SimOsdp(1, key=KEY, quirks=quirks)) as it:
        door = it.door
        if has_started:
            await door.beep()
        await asyncio.gather(
            *(door.led("green", seconds=5), door.output(0, True, seconds=5), door.text("one")),
            *(door.led("red"), door.output(0, False), door.text("two")),
        )
        assert (it.sim.led, it.sim.outputs[0], it.sim.text) == ("red", False, "two")


async def test_patterns():
    async with rig() as it:
        await it.door.blink("amber", seconds=1)
        await it.door.buzz(0.1, 0.1, 3)
        await it.door.buzz(0)
        assert (it.sim.led, it.sim.beeps) == ("amber", 3)
        await asyncio.sleep(1.1)
        assert it.sim.led == "off"


@pytest.mark.parametrize(
    "call",
    [
        lambda door: door.blink("pink"),
        lambda door: door.blink("red", on=0),
        lambda door: door.blink("red", seconds=7000),
        lambda door: door.beep(30),
        lambda door: door.text("Grüße"),
        lambda door: door.text("two\nlines"),
        lambda door: door.text("hello", 0),
        lambda door: door.text("hello", row=0),
        lambda door: door.output(4, True),
        lambda door: door.manufacturer("0102"),
        lambda door: door.manufacturer(b"SIM", bytes(600)),
        lambda door: door.transfer_file(b""),
        lambda door: door.transfer_file(b"x", file_type=256),
        lambda door: door.set_address(127),
        lambda door: door.set_baudrate(4800),
        lambda door: door.set_key(bytes(KEY)),
    ],
)
async def test_a_bad_argument_sends_nothing(call):
    async with rig() as it:
        await it.door.poll()
        it.line.requests.clear()
        with pytest.raises(ValueError):
            await call(it.door)
        assert not it.line.requests


@plain_and_secure
@pytest.mark.parametrize("fault", [faults.Split(), faults.DropReply(), faults.FlipBit()])
async def test_the_handle_follows_a_change_whether_or_not_it_is_confirmed(key, fault):
    async with rig(SimOsdp(1, key=key)) as it:
        it.line.inject(fault, command="COMSET")
        await it.door.set_address(126)
        await it.door.set_baudrate(230400)
        assert (
            (it.door.address, it.bus.baudrate) == (it.sim.address, it.sim.baudrate) == (126, 230400)
        )
        assert (await it.door.poll(), it.door.name) == (None, "osdp@126")


async def test_the_handle_stays_with_a_reader_that_never_heard_the_change():
    async with rig() as it:
        it.line.inject(faults.DropRequest(), command="COMSET")
        for change in it.door.set_address(2), it.door.set_baudrate(9600):
            with pytest.raises(busmgr.ReaderError, match="did not take"):
                await change
        assert (it.door.address, it.bus.baudrate, await it.door.poll()) == (1, 115200, None)


async def test_the_handle_follows_a_change_whose_caller_was_cancelled():
    async with rig() as it:
        change = asyncio.create_task(it.door.set_address(2))
        await until(lambda: it.sim.address == 2)
        change.cancel()
        await until(lambda: it.door.address == 2)
        assert (await it.door.poll(), change.cancelled()) == (None, True)


async def test_a_change_must_not_clash_with_a_neighbour():
    async with rig(SimOsdp(1, key=KEY), SimOsdp(2, key=KEY)) as it:
        for change in it.door.set_address(2), it.door.set_baudrate(9600):
            with pytest.raises(busmgr.ConfigError):
                await change
        for door in it.doors:
            await door.set_baudrate(9600, force=True)
        assert [it.bus.baudrate, *(sim.baudrate for sim in it.sims)] == [115200, 9600, 9600]


@pytest.mark.parametrize("flags", [0, TransferFlag.INTERLEAVE])
async def test_a_file_goes_through_losses_while_every_door_reads_cards(flags):
    firmware, progress = Random(0).randbytes(40_000), []
    async with rig(SimOsdp(1, key=KEY), SimOsdp(2, key=KEY)) as it, polling(it.doors):
        it.sim.transfer_flags = flags
        it.line.inject(faults.DropReply(), command="FILETRANSFER", every=30)
        sending = asyncio.create_task(
            it.door.transfer_file(firmware, progress=lambda *at: progress.append(at))
        )
        await until(lambda: progress)
        it.sim.obeyed.clear()
        for sim, door in zip(it.sims, it.doors, strict=True):
            sim.read_card(BADGE)
            await until(lambda door=door: heard(door, Arrival), 0.2)
        with pytest.raises(busmgr.BusmgrError, match="already"):
            await it.door.transfer_file(b"another")
        await until(lambda: len(progress) > 100)
        assert (it.sim.obeyed.count("POLL") > 2) == bool(flags)
        await sending
    assert (it.sim.file, progress[-1]) == (firmware, (40_000, 40_000))
    assert progress == sorted(set(progress))


def answering_with(sim, *statuses):
    """FTSTATs in hex, the last for good. Returns the lengths of the pieces that come."""
    lengths, statuses = [], list(statuses)

    def answer(data):
        lengths.append(len(data) - 11)
        return Reply(Code.FTSTAT, hexes(statuses.pop(0) if statuses[1:] else statuses[0]))

    sim._do_filetransfer = answer
    return lengths


async def test_a_transfer_goes_at_the_readers_pace():
    async with rig(baudrate=9600) as it:
        slow, finishing = "00 1027 0000 2000", "00 0000 0300 0000"
        lengths = answering_with(
            it.sim, slow, "00 0000 0000 0000", finishing, finishing, "00 0000 0200 0000"
        )
        await it.door.transfer_file(bytes(140))
        assert (lengths, it.sim.handshakes) == ([100, 32, 8, 0, 0], 1) and now() > 10
        assert (await it.door.poll(), it.sim.handshakes) == (None, 2)


@pytest.mark.parametrize(
    ("status", "problem"),
    [
        ("00 0000 FFFF 0000", "gave the transfer up"),
        ("00 0000 FEFF 0000", "kind of file"),
        ("00 0000 FDFF 0000", "malformed"),
        ("02 0000 0000 0000", "outside the secure channel"),
        ("00 0000 0200 0000", "before it had the whole file"),
        ("00 1027 0300 0000", "five minutes"),
    ],
)
async def test_a_transfer_that_fails_says_why(status, problem):
    async with rig() as it:
        answering_with(it.sim, status)
        with pytest.raises(busmgr.ReaderError, match=problem):
            await it.door.transfer_file(bytes(1000))
        assert (await it.door.poll(), it.door.secure) == (None, True)


async def test_a_transfer_does_not_carry_on_into_a_new_session():
    async with rig() as it:
        with pytest.raises(busmgr.OutcomeUnknownError):
            await it.door.transfer_file(
                bytes(1000), progress=lambda *_: it.sim.refuse(Nak.SESSION_REQUIRED, 1)
            )
        assert it.sim.file == b""
