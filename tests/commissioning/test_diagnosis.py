import pytest

import busmgr
from busmgr.commissioning.diagnosis import estimate_round, examine
from busmgr.sim import SimLine, SimRfidM1, faults
from busmgr.sim.readers.aabb import SimSl500
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw
from tests.commissioning.lines import TidyLine
from tests.models import each_variant
from tests.support import handle_for, now, rig

pytestmark = pytest.mark.looptime


async def verdicts(line, model=busmgr.RfidM1, addresses=(1,), baudrate=19200, **options):
    bus = busmgr.open_bus(line, baudrate, **options)
    readers = {f"door{n}": model(bus, n, name=f"door{n}") for n in addresses}
    return [verdict async for verdict in examine(bus, readers)]


@each_variant
async def test_the_estimate_is_near_the_simulated_round(variant):
    async with rig(variant.sim(), baudrate=9600) as line:
        for _ in range(3):
            await line.door.poll()
        started = now()
        for _ in range(10):
            await line.door.poll()
        expected = (now() - started) / 10
        assert estimate_round(line.bus, line.doors) == pytest.approx(expected, 0.25)


async def test_the_estimate_allows_for_fast_poll():
    async with busmgr.open_bus(SimLine(SimAcgDual(1)), 9600) as bus:
        door = busmgr.AcgDual(bus, 1, name="till", fast_poll=True)
        await door.poll()
        started = now()
        await door.poll()
        estimate = estimate_round(bus, [door], {"till": {"fast_poll": True}})
        assert estimate == pytest.approx(now() - started, 0.25)


@each_variant
async def test_a_sound_reader_passes(variant):
    line = SimLine(sim := variant.sim())
    bus = busmgr.open_bus(line, line.baudrate)
    (verdict,) = [each async for each in examine(bus, {"door": handle_for(bus, sim)})]
    assert verdict.cause is None and verdict.version and 0 < verdict.latency < 0.2


@pytest.mark.parametrize(
    ("readers", "echo", "cause", "advice"),
    [
        (list, None, "silence", "nothing comes back"),
        (list, "whole", "silence", "only the adapter's echo"),
        (lambda: [SimRfidM1(1, baudrate=38400)], None, "speed", "answers at 38400 baud, not 19200"),
        (lambda: [SimAcgDualAscii()], None, "model", "an acg-dual-ascii answers at 19200"),
        (lambda: [SimRfidM1(8)], None, "address", "lacks a reader at 8"),
        (lambda: [SimRfidM1(1), SimRfidM1(1)], None, "collision", "several readers answer here"),
    ],
)
async def test_a_failure_is_explained(readers, echo, cause, advice):
    (verdict,) = await verdicts(SimLine(*readers(), baudrate=19200, echo=echo), retries=0)
    assert verdict.cause == cause and advice in verdict.advice


async def test_a_packet_timeout_that_is_too_short_is_named():
    line = SimLine(SimRfidM1(1, device_time=0.14), baudrate=19200)
    (verdict,) = await verdicts(line, retries=0, packet_timeout=0.05)
    assert verdict.cause == "noise" and "packet_timeout" in verdict.advice


async def test_an_echo_that_the_config_denies_is_named():
    (verdict,) = await verdicts(SimLine(SimSl500(1), echo="whole"), busmgr.Sl500, echo="off")
    assert verdict.cause == "echo"


async def test_twins_that_answer_one_after_the_other_do_not_pass():
    line = TidyLine(SimSl500(1), SimSl500(1), broadcasts="all")
    assert [verdict.cause for verdict in await verdicts(line, busmgr.Sl500)] == ["collision"]


async def test_babble_is_noise():
    line = SimLine(SimRfidM1(1), baudrate=19200)
    line.inject(faults.Babble(seconds=5), times=1)
    assert [verdict.cause for verdict in await verdicts(line)] == ["noise"]


async def test_a_silent_reader_with_no_address_is_explained():
    line = SimLine(sim := SimRhmmf1rw())
    sim.power_off()
    (verdict,) = await verdicts(line, busmgr.Rhmmf1rw, [None], 9600)
    assert verdict.cause == "silence"


async def test_the_readers_after_a_failure_are_still_tried_at_the_right_speed():
    line = SimLine(SimRfidM1(1, baudrate=9600), SimRfidM1(3), baudrate=19200)
    found = await verdicts(line, addresses=(1, 2, 3))
    assert [verdict.cause for verdict in found] == ["speed", "silence", None]


async def test_a_dead_reader_among_live_ones_is_told_from_a_dead_line():
    line = SimLine(SimRfidM1(1), SimRfidM1(2), baudrate=19200)
    *_, verdict = await verdicts(line, addresses=(1, 2, 3))
    assert "others on the line answer" in verdict.advice


async def test_a_port_that_will_not_open_fails_every_reader():
    (line := SimLine()).unplug()
    assert [verdict.cause for verdict in await verdicts(line, addresses=(1, 2))] == ["port"] * 2
