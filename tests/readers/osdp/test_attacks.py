"""The known attacks on a panel, by a mock on the in-memory line between it and its reader."""

import asyncio
from contextlib import suppress

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr.readers.osdp import Function, Nak, frames
from busmgr.readers.osdp.commands import Code
from busmgr.readers.osdp.keys import DEFAULT_KEY
from busmgr.readers.reports import Arrival, KeypadEntry, Online
from busmgr.sim import SimLine, SimOsdp, faults
from busmgr.sim.readers.osdp import Quirk
from tests.readers.osdp.rigs import BADGE, KEY, OTHER_KEY, handle, heard, parsed, rig, site
from tests.support import now, until

pytestmark = pytest.mark.looptime

RAW = b"\0\1\x1a\0" + BADGE
BEFORE_A_SESSION = {0x60, 0x61, 0x62, 0x76, 0x77}


class Swap(faults.Fault):
    """Puts the bytes that `forge` makes of the true reply in its place."""

    def __init__(self, forge):
        self.forge = forge

    def distort(self, reply, reader, random):
        return [faults.Burst(reply[0].pause, self.forge(parsed(reply[0].data)))]


def plain(code, data=b"", block=b""):
    return Swap(lambda true: frames.encode(true.address, true.sequence, code, data, block))


def rebuilt(frame):
    return frames.encode(
        *frame[:2], frame.code, frame.data, frame.block, sign=frame.mac and (lambda _: frame.mac)
    )


async def poll_for(door, seconds):
    """As fast as a careless program would. Returns the errors."""
    errors, end = [], now() + seconds
    while now() < end:
        try:
            await door.poll()
        except busmgr.BusmgrError as error:
            errors.append(error)
    return errors


def assert_never_gave_way(line):
    """Outside a session only the introductions went out, and no challenge named the default key."""
    for frame in map(parsed, line.requests):
        assert frame.mac or frame.code in BEFORE_A_SESSION
        assert frame.code != 0x75 and (frame.mac or frame.block[1:] in (b"", b"\1"))


async def test_forged_capabilities_neither_downgrade_nor_are_believed():
    async with rig() as it:
        it.line.inject(plain(Code.PDCAP, bytes([9, 0, 0, 2, 0, 0])), command="CAP", times=1)
        await it.door.output(3, True)
        assert it.door.secure and it.door.driver.link.capabilities[Function.SECURITY].level == 1
        assert_never_gave_way(it.line)


@pytest.mark.parametrize("reason", [*Nak, 0xEE])
async def test_a_forged_refusal_of_the_challenge_ends_offline_and_never_plain(reason):
    async with rig() as it:
        it.line.inject(plain(Code.NAK, bytes([reason])), command="CHLNG")
        it.sim.read_card(BADGE)
        with pytest.raises(busmgr.LinkError):
            await it.door.output(0, True)
        await poll_for(it.door, 20)
        assert [report.online for report in it.door.reports] == [False]
        assert it.sim.commands.count("CAP") < 26
        assert_never_gave_way(it.line)


@pytest.mark.parametrize(
    ("impostor", "reason"),
    [
        ({"key": OTHER_KEY}, "key is not this one"),
        ({"key": DEFAULT_KEY, "quirks": Quirk.WRONG_KEY_FLAG}, "key is not this one"),
        ({"key": OTHER_KEY, "install_mode": True}, "key is not this one"),
        ({"install_mode": True}, "refuses the secure channel"),
        ({"key": KEY, "quirks": Quirk.REFUSES_CHALLENGE}, "refuses the secure channel"),
        ({"quirks": Quirk.NEEDS_POLL}, "refuses the secure channel"),
    ],
)
async def test_an_impostor_is_never_online_and_is_never_sent_a_key(impostor, reason):
    line = SimLine(sim := SimOsdp(1, **impostor))
    sim.read_card(BADGE)
    with capture_logs() as logs:
        async with site(line, gate={"address": 1, "key": KEY}) as manager:
            events = manager.events()
            await asyncio.sleep(60)
    _, offline = [event async for event in events]
    assert isinstance(offline, busmgr.ReaderOffline) and reason in offline.reason
    assert [log["reason"] for log in logs if log["event"] == "reader offline"] == [offline.reason]
    assert sim.commands.count("CHLNG") < 25
    assert_never_gave_way(line)


async def test_a_reader_that_comes_back_with_another_key_is_logged():
    line = SimLine(sim := SimOsdp(1, key=OTHER_KEY))
    sim.power_off()
    with capture_logs() as logs:
        async with site(line, gate={"address": 1, "key": KEY}):
            await asyncio.sleep(10)
            sim.power_on()
            await asyncio.sleep(10)
    assert "key is not this one" in logs[-1]["error"]


async def test_a_card_in_answer_to_the_introductions_is_not_believed():
    async with rig() as it:
        it.line.inject(plain(Code.RAW, RAW), times=2)
        assert (await it.door.poll(), heard(it.door, Arrival), it.door.secure) == (None, [], True)


@pytest.mark.parametrize("block_type", [frames.COMMAND_MAC, frames.REPLY_MAC])
async def test_data_is_always_sent_encrypted_and_a_readable_card_or_key_is_refused(block_type):
    async with rig(keypad=True) as it:
        await it.door.text("secret")
        assert all(f.is_encrypted for f in map(parsed, it.line.requests) if f.mac and f.data)
        session = it.sim._link.session
        seal = session.seal
        session.seal = lambda *arguments: seal(*arguments[:4], block_type)
        it.sim.read_card(BADGE)
        it.sim.press("1#")
        it.sim.set_input(0, True)
        assert await poll_for(it.door, 1) == []
        assert heard(it.door, Arrival) == heard(it.door, KeypadEntry) == []
        assert it.door.reports[-1].active[0] and it.sim.handshakes == 1


@pytest.mark.parametrize("block", [b"", b"\x12\1", b"\x19"])
async def test_a_frame_with_no_mac_in_a_session_is_neither_a_card_nor_an_ack(block):
    async with rig() as it:
        await it.door.poll()
        it.line.inject(plain(Code.RAW, RAW, block), times=2)
        assert (await it.door.poll(), heard(it.door, Arrival)) == (None, [])
        it.line.inject(plain(Code.ACK, b"", block), command="OUT")
        with pytest.raises(busmgr.ReplyTimeoutError):
            await it.door.output(0, False)


async def test_a_replayed_card_is_not_read_again():
    async with rig() as it:
        it.sim.read_card(BADGE)
        await it.door.poll()
        _, recorded = it.line.replies[-1]
        it.line.inject(faults.Stray(recorded), times=12)
        await poll_for(it.door, 5)
        it.line.inject(Swap(lambda true: rebuilt(true) * 2))
        it.sim.read_card(BADGE)
        assert await poll_for(it.door, 1) == []
        assert len(heard(it.door, Arrival)) == 2


async def test_a_recorded_handshake_opens_no_second_session():
    async with rig() as it:
        await it.door.poll()
        for command, code in ("CHLNG", Code.CCRYPT), ("SCRYPT", Code.RMAC_I):
            old = next(raw for _, raw in it.line.replies if parsed(raw).code == code)
            it.line.inject(Swap(lambda true, old=old: old), command=command, times=1)
            it.sim.power_cycle()
            with pytest.raises(busmgr.LinkError):
                await it.door.poll()
        nonces = [frame.data for frame in map(parsed, it.line.requests) if frame.code == 0x76]
        assert len(set(nonces)) == len(nonces) == 3


async def test_a_stray_first_mac_does_not_wind_the_chain_back():
    async with rig() as it:
        await it.door.poll()
        old = next(f for f in (parsed(raw) for _, raw in it.line.replies) if f.code == Code.RMAC_I)
        it.line.inject(
            Swap(lambda true: rebuilt(old._replace(sequence=true.sequence)) + rebuilt(true))
        )
        it.sim.read_card(BADGE)
        assert await poll_for(it.door, 1) == []
        assert (len(heard(it.door, Arrival)), it.sim.handshakes) == (1, 1)


async def test_a_forged_ack_does_not_pass_for_a_new_key():
    async with rig() as it:
        it.sim.refuse(Nak.BAD_RECORD, 1, "KEYSET")
        it.line.inject(plain(Code.ACK), command="KEYSET")
        with pytest.raises(busmgr.ReaderError, match="did not take"):
            await it.door.set_key(OTHER_KEY)
        assert (await it.door.poll(), it.door.secure, it.sim.key) == (None, True, KEY)


async def test_each_guess_at_a_mac_ends_the_session_and_costs_a_second():
    async with rig() as it:
        await it.door.poll()
        guess = Swap(lambda true: rebuilt(true._replace(mac=bytes(4))))
        guesses = it.line.inject(guess, command="POLL")
        it.sim.read_card(BADGE)
        errors = await poll_for(it.door, 10)
        assert len(errors) == guesses.hits == it.sim.handshakes <= 11
        assert "wrong MAC" in heard(it.door, Online)[1].reason
        assert (heard(it.door, Arrival), it.door.online, it.door.secure) == ([], False, False)
        guesses.stop()
        assert (await it.door.poll(), it.door.secure) == (None, True)


@pytest.mark.parametrize("stall", [plain(Code.BUSY), *(plain(Code.NAK, bytes([n])) for n in Nak)])
async def test_stalling_ends_offline_while_the_neighbour_is_served(stall):
    line = SimLine(stalled := SimOsdp(1, key=KEY), other := SimOsdp(2, key=KEY), baudrate=115200)
    tables = {name: {"address": n, "key": KEY} for n, name in enumerate(["gate", "other"], 1)}
    async with site(line, **tables) as manager:
        await until(lambda: "POLL" in stalled.obeyed)
        line.inject(stall, reader=stalled)
        await until(lambda: manager.readers["gate"].online is False, 6)
        other.obeyed.clear()
        with suppress(TimeoutError):
            await until(lambda: manager.readers["gate"].online, 10)
        assert manager.readers["gate"].online is False and len(other.obeyed) > 180


async def test_sessions_that_are_ended_over_and_over_are_paced():
    async with rig() as it:
        it.line.inject(plain(Code.NAK, b"\6"), command="POLL", every=2)
        await poll_for(it.door, 10)
        assert 20 < it.sim.handshakes <= 42


async def test_a_reader_that_wants_a_key_is_not_online_without_one():
    async with busmgr.open_bus(SimLine(SimOsdp(1, key=KEY)), 9600) as bus:
        await poll_for(door := handle(bus, 1, None), 5)
    (report,) = door.reports
    assert not report.online and "give its key" in report.reason
