"""Dead readers must not blind their neighbours, and slow ones must not pass for dead."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr.sim import SimRfidM1, faults
from tests.benchmarks import blind_doors
from tests.benchmarks.blind_doors import ACG, RFID_M1, SL500
from tests.support import now, polling, rig

pytestmark = pytest.mark.looptime

each_layout = pytest.mark.parametrize("layout", [RFID_M1, SL500, ACG], ids=str)


@each_layout
@pytest.mark.parametrize("seed", range(3))
async def test_half_a_line_loses_power(layout, seed):
    unpolled, reported = await blind_doors.half_lose_power(layout, seed)
    assert unpolled <= 1.5 and reported <= 20


@each_layout
async def test_commands_to_dead_readers_cost_the_rest_little(layout):
    assert await blind_doors.commands_to_the_dead(layout) <= 1.25


async def test_commands_that_wait_for_a_dead_reader_fail_together():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r, polling(r.doors):
        r.sim.power_off()
        await asyncio.sleep(5)
        began, calls = now(), (r.door.led("red") for _ in range(200))
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        assert now() - began < 3
    assert {type(outcome) for outcome in outcomes} == {busmgr.ReplyTimeoutError}


async def test_commands_held_back_for_a_dead_reader_keep_their_order_when_it_returns():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r, polling(r.doors):
        silence = r.line.inject(faults.DropRequest(), reader=r.sim)
        await asyncio.sleep(5)
        silence.stop()
        await asyncio.gather(*(r.door.set_port(levels) for levels in range(1, 6)))
        assert (r.sim.port, r.door.online) == (5, True)


async def test_one_lost_reply_is_not_kept_waiting_by_a_neighbour_that_keeps_failing():
    async def keep_trying():
        async with r.doors[1].hold():
            r.line.inject(faults.DropRequest(), reader=r.sims[1])
            while True:
                with suppress(busmgr.BusmgrError):
                    await r.doors[1].version()

    async with rig(*map(SimRfidM1, (1, 2, 3))) as r, polling(r.doors[2:]):
        await asyncio.gather(*(door.version() for door in r.doors))
        trying = asyncio.create_task(keep_trying())
        await asyncio.sleep(1)
        r.line.inject(faults.DropRequest(), reader=r.sim, times=1)
        async with asyncio.timeout(2):
            await r.door.set_port(1)
        trying.cancel()
    assert r.sim.port == 1
