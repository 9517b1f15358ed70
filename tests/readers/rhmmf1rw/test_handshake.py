"""The handshake on a troubled line, and the simulator's time limits."""

import asyncio

import pytest

import busmgr
from busmgr.readers.rhmmf1rw import Rhmmf1rw
from busmgr.sim import MifareClassic, SimLine, faults
from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw
from tests.support import KEY, hexes, now, rig, scripted

pytestmark = pytest.mark.looptime

CONTROLS = hexes("02 06 15 03") * 4
CONFIG = [("02", "06"), ("20 52 00 72 03", "02"), ("06", "20 00 00 20 03")]
TRANSFER = [("02", "06"), ("21 4B 01 06 6D 03", "02"), ("06", "21 00 00 21 03")]


async def use_a_card(r):
    card = MifareClassic("06020615")
    card.set_value(5, 100)
    assert await r.door.poll() is None
    r.sim.present(card)
    assert (await r.door.poll()).uid == card.uid
    async with r.door.mifare(KEY) as session:
        await session.write(4, CONTROLS)
        assert await session.read(4) == CONTROLS
        assert await session.decrement(5, 6) == 94
    assert card.value(5) == 94


@pytest.mark.parametrize("echo", [None, "whole", "bytewise", "joined"])
@pytest.mark.parametrize(
    "fault",
    [
        faults.Fault(),
        faults.Late(0.016),
        faults.Split(),
        faults.Stray(hexes("05 00 02 02 06 03 03")),
        *(faults.Noise(noise, noise) for noise in (b"\x00", b"\xff", b"\x02", b"\x06", b"\x15")),
    ],
    ids=lambda fault: type(fault).__name__,
)
async def test_echo_batching_and_noise_cost_no_retry(echo, fault):
    async with rig(SimRhmmf1rw(), line_echo=echo) as r:
        r.line.inject(fault)
        await use_a_card(r)
        assert r.door.counters.retries == 0
        assert r.bus.echoes in ((True,) if echo else (False, None))


@pytest.mark.parametrize("echo", [None, "whole"])
@pytest.mark.parametrize(
    "fault", [faults.FlipBit(), faults.Truncate(), faults.Late(0.4), faults.Babble(0.1)], ids=repr
)
async def test_one_fault_at_any_step_is_mended(echo, fault):
    for step in range(1, 60):
        async with rig(SimRhmmf1rw(), line_echo=echo, seed=step) as r:
            r.line.inject(fault, every=step, times=1)
            await use_a_card(r)


@pytest.mark.parametrize("answer", [None, "15", "02", "00", "20 00 01 06 27 03"])
async def test_an_offer_that_gets_no_ack_is_repeated_even_for_a_debit(answer):
    async with scripted(*CONFIG, ("02", answer), *TRANSFER) as bus:
        await Rhmmf1rw(bus).transfer(6)


async def test_a_debit_that_never_went_out_has_a_known_outcome():
    async with scripted(*CONFIG, *[("02", None)] * 9) as bus:
        with pytest.raises(busmgr.ReplyTimeoutError):
            await Rhmmf1rw(bus).transfer(6)


@pytest.mark.parametrize(
    "ending",
    [
        [("21 4B 01 06 6D 03", None)],
        [("21 4B 01 06 6D 03", "15")],
        [TRANSFER[1], ("06", None)],
        [TRANSFER[1], ("06", "20 00 00 20 03")],
        [TRANSFER[1], ("06", "21 00 00 20 03")],
    ],
)
async def test_a_debit_that_went_out_is_never_repeated(ending):
    async with scripted(*CONFIG, TRANSFER[0], *ending) as bus:
        with pytest.raises(busmgr.OutcomeUnknownError):
            await Rhmmf1rw(bus).transfer(6)


async def test_a_late_result_is_skipped_for_the_true_one():
    late = ("06", "20 01 00 21 03 02")
    async with scripted(*CONFIG, *TRANSFER[:2], late, TRANSFER[2]) as bus:
        await Rhmmf1rw(bus).transfer(6)
        assert bus.counters.stray_frames == 1


async def test_a_command_that_arrived_damaged_is_sent_again():
    damaged = [("02", "06"), ("21 45 00 64 03", "02"), ("06", "21 FF 00 DE 03")]
    again = [("02", "06"), ("22 45 00 67 03", "02"), ("06", "22 00 00 22 03")]
    async with scripted(*CONFIG, *damaged, *again) as bus:
        await Rhmmf1rw(bus).halt()


async def test_naks_are_waited_out_but_not_for_ever():
    async with rig(SimRhmmf1rw()) as r:
        r.sim.naks = 8
        await r.door.beep()
        r.sim.naks = 1000
        with pytest.raises(busmgr.CorruptReplyError):
            await r.door.beep()
    assert r.sim.beeps == 1


async def test_endless_babble_takes_a_bounded_time():
    async with rig(SimRhmmf1rw()) as r:
        await r.door.configure()
        r.line.inject(faults.Babble(30), command="Buzzer", times=1)
        started = now()
        with pytest.raises((busmgr.ReplyTimeoutError, busmgr.CorruptReplyError)):
            await r.door.beep()
        assert now() - started < 20


async def test_a_short_packet_timeout_does_not_hurry_the_offer():
    async with rig(SimRhmmf1rw(), packet_timeout=0.03) as r:
        r.line.inject(faults.Late(0.04), times=1)
        await r.door.configure()
        assert list(r.line.requests).count(b"\x02") == 1


async def speak(line, *steps):
    """Be a host that writes (bytes, pause) pairs and ignores the answers."""
    async with busmgr.open_bus(line, 9600):
        for data, pause in steps:
            line.from_host(hexes(data))
            await asyncio.sleep(pause)


@pytest.mark.parametrize(
    "left_over",
    [[], [("20 47 11", 0.004)], [("20 45 00 65 03", 0.01)]],
)
@pytest.mark.parametrize("device_time", [0.002, 0.29])
async def test_a_reader_left_mid_handshake_by_another_process(left_over, device_time):
    sim = SimRhmmf1rw(device_time=device_time)
    line = SimLine(sim)
    await speak(line, ("02", 0.005), *left_over)
    sim.present(MifareClassic("1EA68671"))
    async with busmgr.open_bus(line, 9600) as bus:
        assert str((await Rhmmf1rw(bus).poll()).uid) == "1EA68671"


@pytest.mark.parametrize(
    ("pauses", "answers"),
    [
        ((0.04, 0.012, 0.045), ["06", "02", "2000002003"]),
        ((0.05, 0.012, 0.045), ["06"]),
        ((0.04, 0.020, 0.045), ["06"]),
        ((0.04, 0.012, 0.055), ["06", "02"]),
    ],
)
async def test_the_simulator_enforces_the_time_limits(pauses, answers):
    line = SimLine(SimRhmmf1rw())
    await speak(line, *zip(("02", "20 52", "00 72 03"), pauses, strict=True), ("06", 0.1))
    assert [data.hex() for _, data in line.replies] == answers


async def test_the_simulator_reports_a_wrong_bcc():
    line = SimLine(SimRhmmf1rw())
    await speak(line, ("02", 0.01), ("20 52 00 73 03", 0.02), ("06", 0.02))
    assert line.replies[-1][1] == hexes("20 06 00 26 03")
