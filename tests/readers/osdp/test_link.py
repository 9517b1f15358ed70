"""Sequence numbers, resending, BUSY, NAK, cancelling and the keep-alive."""

import asyncio
from contextlib import suppress
from functools import partial
from itertools import groupby, pairwise

import pytest

import busmgr
from busmgr.readers.osdp import Nak
from busmgr.readers.reports import Arrival, InputStates, Online, TamperState
from busmgr.sim import SimLine, SimOsdp, faults, serve_tcp
from busmgr.sim.readers.osdp import Quirk
from tests.readers.osdp.rigs import BADGE, KEY, handle, heard, parsed, plain_and_secure, rig, site
from tests.support import now, polling, until

virtual_time = pytest.mark.looptime
SPOILERS = [
    faults.DropReply(),
    faults.DropRequest(),
    faults.FlipBit(),
    faults.Truncate(),
    faults.Split(),
    faults.Late(0.3),
    faults.Noise(b"\x00\x53\xff", b"\xff"),
    faults.Stray(),
    faults.Babble(0.05),
]


def note_gaps(sim):
    """Returns a function that gives the longest time for which the reader went unaddressed."""
    times, accept = [now()], sim._accept
    sim._accept = lambda name: (times.append(now()), accept(name))[1]
    return lambda: max(later - earlier for earlier, later in pairwise([*times, now()]))


@virtual_time
async def test_the_start_and_the_count():
    async with rig() as it:
        await it.door.poll()
        opening = ["ID", "CAP", "CHLNG", "SCRYPT", "ID", "CAP", "LSTAT", "ISTAT", "OSTAT"]
        assert list(it.sim.commands) == [*opening, "POLL"]
        assert [parsed(raw).sequence for raw in it.line.requests] == [0, *[1, 2, 3] * 3]
        assert it.door.reports == [Online(True), TamperState(False), InputStates((False,) * 4)]
        assert (it.door.counters.retries, it.door.secure) == (0, True)


@virtual_time
@plain_and_secure
@pytest.mark.parametrize("fault", SPOILERS, ids=lambda fault: type(fault).__name__)
async def test_no_fault_loses_or_repeats_a_card_or_a_command(key, fault):
    async with rig(SimOsdp(1, key=key), SimOsdp(2, key=key), retries=5) as it:
        await it.doors[1].poll()
        await it.door.poll()
        injection = it.line.inject(fault, reader=it.sim, every=3)
        for number in range(20):
            it.sim.read_wiegand(1, number)
            await it.doors[1].poll()
            assert (await it.door.poll()).number == number
            await it.door.beep()
        assert [each.card.number for each in heard(it.door, Arrival)] == list(range(20))
        assert (it.sim.beeps, it.sim.handshakes) == (20, key is not None) and injection.hits > 10
        assert heard(it.door, Online) == [Online(True)]


@virtual_time
@pytest.mark.parametrize("command", ["ID", "CAP", "CHLNG", "SCRYPT", "LSTAT"])
async def test_a_lost_reply_while_starting_costs_one_retry(command):
    async with rig() as it:
        it.line.inject(faults.DropReply(), command=command, times=1)
        it.sim.read_card(BADGE)
        assert (await it.door.poll()).uid == BADGE
        assert (it.door.counters.retries, it.sim.handshakes) == (1, 1)


@virtual_time
@pytest.mark.parametrize("echo", ["whole", "bytewise", "joined"])
async def test_an_adapter_that_echoes(echo):
    async with rig(line_echo=echo) as it:
        for number in range(300):  # some check bytes are a mark or a start byte
            it.sim.read_wiegand(1, number)
            assert (await it.door.poll()).number == number
        assert (it.bus.echoes, it.door.counters.timeouts) == (True, 0)


@virtual_time
@plain_and_secure
async def test_an_unanswered_poll_is_resent_as_it_was_before_anything_else(key):
    async with rig(SimOsdp(1, key=key)) as it:
        await it.door.poll()
        it.sim.read_card(BADGE)
        it.line.requests.clear()
        it.line.inject(faults.DropReply(), times=3)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await it.door.poll()
        await it.door.led("red")
        *polls, led = it.line.requests
        assert (len(polls), len(set(polls)), parsed(led).code) == (4, 1, 0x69)
        assert [(await it.door.poll()).uid, await it.door.poll()] == [BADGE, None]


@virtual_time
async def test_a_card_whose_reply_is_held_up_for_long_opens_no_door():
    async with rig() as it:
        await it.door.poll()
        it.sim.read_card(BADGE)
        deafness = it.line.inject(faults.DropReply())
        async with polling(it.doors):
            await asyncio.sleep(9)
            deafness.stop()
            await until(lambda: it.door.online)
        assert (await it.door.poll(), heard(it.door, Arrival)) == (None, [])


@virtual_time
@plain_and_secure
@pytest.mark.parametrize("lossy", [False, True])
async def test_cancelling_at_any_moment_breaks_nothing(key, lossy):
    async with rig(SimOsdp(1, key=key)) as it:
        if lossy:
            it.line.inject(faults.DropReply(), every=4)
        for number in range(60):
            it.sim.read_wiegand(1, number)
            for call in it.door.poll, it.door.beep:
                with suppress(TimeoutError):
                    await asyncio.wait_for(call(), number % 20 * 0.0005)
            await asyncio.sleep(0.3)
        for _ in range(60):
            await it.door.poll()
        assert [each.card.number for each in heard(it.door, Arrival)] == list(range(60))
        sent = [parsed(raw).code for raw, _ in groupby(it.line.requests)]
        assert (it.sim.handshakes, it.sim.beeps) == (key is not None, sent.count(0x6A))


@virtual_time
async def test_a_command_that_has_failed_does_not_take_effect_later():
    async with rig() as it:
        await it.door.poll()
        it.line.inject(faults.DropRequest(), times=3)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await it.door.output(0, True)
        await it.door.poll()
        assert "OUT" not in it.sim.obeyed


@virtual_time
@pytest.mark.parametrize("trouble", ["silence", "power cycle"])
async def test_a_makers_command_is_never_carried_out_twice(trouble):
    async with rig() as it:
        await it.door.poll()
        it.line.inject(faults.DropReply(), command="MFG", times=1)
        assert await it.door.manufacturer(b"SIM", b"one") == b"one"
        it.line.inject(faults.DropReply(), command="MFG", times=3 if trouble == "silence" else 1)
        if trouble == "power cycle":
            asyncio.get_running_loop().call_later(0.1, it.sim.power_cycle)
        with pytest.raises(busmgr.OutcomeUnknownError, match="osdp@1, MFG"):
            await it.door.manufacturer(b"SIM", b"two")
        await it.door.poll()
        assert it.sim.obeyed.count("MFG") == 2


@virtual_time
@plain_and_secure
async def test_a_power_cycle_needs_no_help_and_the_state_is_read_again(key):
    async with rig(SimOsdp(1, key=key)) as it:
        await it.door.poll()
        it.sim.power_off()
        it.sim.set_input(2, True)
        it.sim.set_tamper(True)
        it.sim.power_on()
        await it.door.led("red")
        assert it.sim.led == "red" and heard(it.door, Online) == [Online(True)]
        assert it.door.reports[-2:] == [TamperState(True), InputStates((False, False, True, False))]


@virtual_time
async def test_a_session_that_outlives_an_outage_has_its_state_read_again():
    async with rig() as it, polling(it.doors):
        await until(lambda: "POLL" in it.sim.obeyed)
        it.line.inject(faults.DropRequest(), times=7)
        it.sim.inputs[0] = True
        await until(lambda: heard(it.door, InputStates)[-1].active[0])
        assert [each.online for each in heard(it.door, Online)] == [True, False, True]
        assert it.sim.handshakes == 1


@virtual_time
@plain_and_secure
async def test_a_busy_reader_gets_the_same_bytes_later_and_holds_nobody_up(key):
    async with rig(SimOsdp(1, key=key), SimOsdp(2, key=key)) as it:
        await it.door.beep()
        it.sim.be_busy(20)
        async with polling(it.doors[1:]) as polls:
            await asyncio.gather(it.door.text("first"), it.door.text("second"))
        texts = [raw for raw in it.line.requests if parsed(raw).code == 0x6B]
        assert (len(texts), len(set(texts)), it.sim.text) == (22, 2, "second")
        assert polls[it.doors[1]] > 150 and it.door.counters.retries == 0


@virtual_time
async def test_a_challenge_that_meets_busy_keeps_its_nonce():
    async with rig() as it:
        it.sim.be_busy(3, "CHLNG")
        await it.door.poll()
        challenges = [raw for raw in it.line.requests if parsed(raw).code == 0x76]
        assert (len(challenges), len(set(challenges)), it.door.secure) == (4, 1, True)


@virtual_time
@plain_and_secure
async def test_a_damaged_command_is_resent_but_not_for_ever(key):
    async with rig(SimOsdp(1, key=key)) as it:
        it.sim.refuse(Nak.BAD_CHECK, 3, "BUZ")
        await it.door.beep()
        assert (it.sim.beeps, it.sim.handshakes) == (1, key is not None)
        it.sim.refuse(Nak.BAD_CHECK, 1000, "LED")
        with pytest.raises(busmgr.CorruptReplyError, match="BAD_CHECK"):
            await it.door.led("red")
        assert (it.sim.commands.count("LED"), await it.door.poll(), it.door.online) == (
            4,
            None,
            True,
        )


@virtual_time
@plain_and_secure
async def test_a_refusal_fails_its_call_and_leaves_the_link_alone(key):
    async with rig(SimOsdp(1, key=key)) as it:
        with pytest.raises(busmgr.ReaderError) as refusal:
            await it.door.manufacturer("000000")
        assert refusal.value.status is Nak.UNKNOWN_COMMAND
        await it.door.beep()
        assert (it.sim.obeyed.count("LSTAT"), it.door.counters.refusals) == (1, 1)


@virtual_time
@plain_and_secure
@pytest.mark.parametrize("quirk", [each for each in Quirk if each is not Quirk.REFUSES_CHALLENGE])
async def test_a_door_works_whatever_the_readers_quirk(key, quirk):
    async with rig(SimOsdp(1, key=key, quirks=quirk), keypad=True) as it:
        await it.door.led("green", seconds=1)
        await it.door.output(0, True, seconds=1)
        assert (it.sim.led, it.sim.outputs[0], await it.door.inputs()) == (
            "green",
            True,
            (False,) * 4,
        )
        it.sim.read_card(BADGE)
        assert (await it.door.next_card()).uid in (BADGE, b"0606C040")
        it.sim.press("5*1290#")
        assert await it.door.next_keys() == "1290"
        await asyncio.sleep(1.1)
        assert (it.sim.led, it.sim.outputs[0], len(heard(it.door, Arrival))) == ("off", False, 1)
        await it.door.set_baudrate(19200)
        if key:
            await it.door.set_key(new := busmgr.ChannelKey.random())
            assert it.sim.key == new
        assert (await it.door.poll(), it.sim.baudrate) == (None, 19200)


@virtual_time
async def test_a_reader_that_must_be_polled_first_is_found_by_slow_probes_too():
    line = SimLine(sim := SimOsdp(1, key=KEY, quirks=Quirk.NEEDS_POLL))
    sim.power_off()
    async with site(line, gate={"address": 1, "key": KEY}) as manager:
        await asyncio.sleep(60)
        sim.power_on(boot_time=2)
        await until(lambda: manager.readers["gate"].secure)


@virtual_time
async def test_a_program_that_seldom_polls_keeps_its_session_and_its_cards():
    async with rig() as it:
        await it.door.poll()
        longest_gap = note_gaps(it.sim)
        for number in range(3):
            it.sim.read_wiegand(1, number)
        await asyncio.sleep(60)
        async with it.door.hold():
            await asyncio.sleep(60)
        cards = [await it.door.poll() for _ in range(4)]
        assert [card and card.number for card in cards] == [0, 1, 2, None]
        assert longest_gap() < 3.1 and it.sim.handshakes == 1
        it.door.detach()
        it.line.requests.clear()
        await asyncio.sleep(60)
        assert not it.line.requests


@virtual_time
async def test_lost_keep_alives_are_tried_again_in_time():
    async with rig() as it:
        await it.door.poll()
        it.line.inject(faults.DropRequest(), times=2)
        await asyncio.sleep(30)
        assert it.sim.handshakes == 1 and it.sim.obeyed.count("POLL") > 4
        it.sim.power_off()
        await asyncio.sleep(30)
        assert it.door.online is False


@virtual_time
async def test_a_keep_alive_may_get_the_reply_that_a_caller_waits_for():
    async with rig(packet_timeout=2) as it:
        await it.door.beep()
        it.line.inject(faults.DropReply(), times=2)
        await it.door.beep()
        assert (it.sim.beeps, it.sim.commands.count("BUZ"), await it.door.poll()) == (2, 4, None)


@virtual_time
async def test_neither_commands_nor_the_dead_nor_a_long_interval_starve_a_reader():
    sims = [SimOsdp(address, key=KEY) for address in range(24)]
    tables = {
        str(n): {"address": n, "key": KEY, "poll_interval": 10 if n < 2 else 0} for n in range(24)
    }
    async with site(SimLine(*sims), **tables) as manager:
        await asyncio.sleep(20)
        gaps = [note_gaps(sim) for sim in sims[:12]]
        for sim in sims[12:]:
            sim.power_off()
        await asyncio.gather(*(manager.readers[str(n % 4 + 2)].text("x" * 99) for n in range(100)))
        assert max(gap() for gap in gaps) < 7 and {sim.handshakes for sim in sims} == {1}


@virtual_time
async def test_127_readers_at_9600_baud_keep_their_sessions_and_take_commands():
    sims = [SimOsdp(address, key=KEY) for address in range(127)]
    line = SimLine(*sims)
    line._medium.carry = partial(carry_whole, line, sims)
    async with site(line, **{str(n): {"address": n, "key": KEY} for n in range(127)}) as manager:
        while not all(sim.obeyed.count("OSTAT") for sim in sims):
            await asyncio.sleep(1)
        started = now()
        await asyncio.gather(*(manager.readers[str(n % 3)].beep() for n in range(60)))
        assert now() - started < 30 and {sim.handshakes for sim in sims} == {1}


def carry_whole(line, sims, data, start, baudrate, arrive):
    """In one piece, and only to the reader that it names, which is a hundred times less work."""
    end, line.readers = start + len(data) * 10 / baudrate, [sims[data[2] & 0x7F]]
    asyncio.get_running_loop().call_at(end, arrive, data, end)
    return end


async def test_through_a_gateway():
    line = SimLine(sim := SimOsdp(1, key=KEY), baudrate=230400)
    async with serve_tcp(line) as gateway, busmgr.open_bus(gateway.port, 230400) as bus:
        door = handle(bus, 1, KEY)
        await door.output(1, True)
        sim.read_card(BADGE, 26)
        assert ((await door.next_card()).number, sim.outputs[1]) == (3456, True)
        with pytest.raises(busmgr.UnsupportedError, match="gateway"):
            await door.set_baudrate(9600)


def test_a_line_is_not_shared_with_another_protocol():
    for first, second in (0, 1), (1, 0):
        bus = busmgr.open_bus(SimLine())
        makers = lambda: handle(bus, 1, KEY), lambda: busmgr.RfidM1(bus, 2)  # noqa: B023
        makers[first]()
        with pytest.raises(busmgr.ConfigError, match="a line of their own"):
            makers[second]()
