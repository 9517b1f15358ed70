"""Calls made inside sessions end, with a result or a clear error."""

import asyncio
from contextlib import asynccontextmanager
from contextvars import Context

import pytest

import busmgr
from busmgr.sim import SimRfidM1
from tests.guarantees.tills import purse, till
from tests.models import each_model
from tests.support import KEY, now, rig

pytestmark = pytest.mark.looptime


@asynccontextmanager
async def doors(count):
    async with rig(*map(SimRfidM1, range(1, count + 1))) as r, asyncio.timeout(60):
        for sim in r.sims:
            sim.present(purse(f"2B00000{sim.address}"))
        yield r


async def in_a_ring(doors, visit):
    """Each holds its own reader, and then visits the next one's."""

    async def session(own, other):
        async with own.mifare(KEY):
            await asyncio.sleep(1)
            await visit(other)

    sessions = map(session, doors, [*doors[1:], doors[0]])
    return await asyncio.gather(*sessions, return_exceptions=True)


async def open_session(door):
    async with door.mifare(KEY) as card:
        await card.value(5)


async def test_two_sessions_light_each_others_reader():
    async with doors(2) as r:
        assert await in_a_ring(r.doors, lambda door: door.led("green")) == [None, None]
        assert [sim.led for sim in r.sims] == ["green", "green"]


@each_model
@pytest.mark.parametrize("restarted", [True, False])
async def test_a_signal_waits_for_no_session(variant, restarted):
    async with till(variant, card := purse()) as r, r.door.mifare(KEY) as session:
        await session.value(5)
        if restarted:
            r.door.driver.channel.forget_set_up()
        async with asyncio.timeout(1.5):
            await asyncio.create_task(r.door.led("green"), context=Context())
        assert r.sim.led == "green"
        assert await session.decrement(5, 30) == card.value(5) == 70


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("visit", [open_session, busmgr.RfidM1.poll, busmgr.RfidM1.version])
async def test_a_cycle_of_holds_raises_at_once_in_one_of_them_and_names_the_readers(count, visit):
    async with doors(count) as r:
        began = now()
        (error,) = filter(None, await in_a_ring(r.doors, visit))
        assert now() - began < 1.3
    assert isinstance(error, busmgr.DeadlockError)
    assert all(door.name in str(error) for door in r.doors)


async def test_a_cycle_across_two_lines_is_found():
    async with doors(1) as one, doors(1) as two:
        (error,) = filter(None, await in_a_ring([one.door, two.door], open_session))
    assert isinstance(error, busmgr.DeadlockError)


async def test_a_cycle_through_tasks_that_the_sessions_wait_for_is_found():
    async with doors(2) as r:
        outcomes = await in_a_ring(r.doors, lambda door: asyncio.gather(open_session(door)))
    assert [type(each) for each in outcomes if each] == [busmgr.DeadlockError]


async def test_tasks_that_the_sessions_do_not_wait_for_are_no_cycle():
    async def start_and_linger(door):
        started.append(asyncio.create_task(open_session(door)))
        await asyncio.sleep(1)

    started = []
    async with doors(2) as r:
        assert await in_a_ring(r.doors, start_and_linger) == [None, None]
        assert await asyncio.gather(*started) == [None, None]


async def test_a_long_wait_that_is_no_cycle_is_no_error():
    async def linger():
        async with r.doors[1].mifare(KEY):
            await asyncio.sleep(30)

    async with doors(2) as r:
        lingering = asyncio.create_task(linger())
        async with r.door.mifare(KEY):
            await asyncio.sleep(1)
            await open_session(r.doors[1])
        assert lingering.done()


async def test_sequences_gathered_inside_a_session_take_turns_at_once():
    async with doors(1) as r, r.door.mifare(KEY) as session:
        await r.door.store_key(1, KEY)
        began = now()
        reads = await asyncio.gather(r.door.hl_read(4), r.door.hl_read(6), session.value(5))
        assert now() - began < 0.5
    assert [reads[0].data, reads[1].data, reads[2]] == [bytes(16), bytes(16), 100]


@each_model
async def test_polls_and_sessions_that_a_session_waits_for_are_let_in(variant):
    async with till(variant, card := purse()) as r, r.door.mifare(KEY) as session:
        async with asyncio.timeout(10):
            seen, _ = await asyncio.gather(r.door.poll(), open_session(r.door))
        assert seen.uid == card.uid
        assert await session.decrement(5, 30) == 70


async def test_a_busy_session_keeps_the_sessions_of_its_own_tasks_out():
    async with doors(1) as r:
        async with r.door.mifare(KEY) as session:
            second = asyncio.create_task(open_session(r.door))
            for _ in range(10):
                await session.read(4)
                await asyncio.sleep(1)
            assert not second.done()
        await second
