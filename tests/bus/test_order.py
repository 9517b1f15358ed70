"""One owner, priorities, holds and cancellation."""

import asyncio
from itertools import groupby

import anyio
import pytest

import busmgr
from busmgr.bus import scheduler
from busmgr.sim import MifareClassic, SimCr500, SimRfidM1, faults
from tests.support import KEY, now, polling, rig

pytestmark = pytest.mark.looptime

POLL, LED = 0x98, 0x24


def readers(count):
    return [SimRfidM1(address) for address in range(1, count + 1)]


async def test_concurrent_callers_each_get_their_own_answer():
    async with rig(*readers(8)) as r:
        found = await asyncio.gather(*(door.identity() for door in r.doors * 5))
    assert [identity.address for identity in found] == list(range(1, 9)) * 5
    assert r.line.collisions == 0


async def test_commands_go_in_the_order_they_were_made():
    async with rig(*readers(3)) as r:
        await asyncio.gather(*(door.version() for door in r.doors))
        r.line.requests.clear()
        await asyncio.gather(*(r.doors[n % 3].set_port(n) for n in range(20)))
    assert [request[6] for request in r.line.requests] == list(range(20))


@pytest.mark.parametrize("offset", range(12))
async def test_a_command_waits_only_for_the_exchange_in_flight(offset):
    async with rig(*readers(4)) as r, polling(r.doors):
        r.sim.present(MifareClassic("1EA68671"))
        await asyncio.sleep(0.2 + offset * 0.0017)
        r.line.requests.clear()
        await r.door.led("green")
        assert r.line.requests[0][3] == LED


async def test_polls_are_not_starved_by_commands():
    async with rig(*readers(2)) as r, polling(r.doors[1:]):
        await r.door.version()
        r.line.requests.clear()
        await asyncio.gather(*(r.door.led("red") for _ in range(100)))
    codes = [request[3] for request in r.line.requests]
    assert max(len(list(run)) for code, run in groupby(codes) if code == LED) <= 10


async def test_a_poll_that_waited_out_a_flood_of_commands_does_not_wait_again_at_each_step():
    async with rig(SimCr500(1), SimCr500(2)) as r:
        r.sim.present(MifareClassic("1EA68671"))
        await asyncio.gather(r.door.poll(), r.doors[1].version())
        r.line.requests.clear()
        await asyncio.gather(*(r.doors[1].led("red") for _ in range(40)), r.door.poll())
    halt, request, anticollision = (n for n, sent in enumerate(r.line.requests) if sent[4] == 1)
    assert halt >= 8 and max(request - halt, anticollision - request) <= 2


async def test_a_retry_goes_to_the_back_of_the_queue():
    async with rig(*readers(3)) as r:
        await asyncio.gather(*(door.version() for door in r.doors * 2))
        r.line.requests.clear()
        r.line.inject(faults.DropReply(), times=1)
        await asyncio.gather(*(door.version() for door in r.doors))
    assert [request[2] for request in r.line.requests] == [1, 2, 3, 1]


async def test_a_session_holds_its_reader_and_not_the_line():
    async with rig(*readers(2)) as r, polling(r.doors) as polls:
        r.sim.present(MifareClassic("1EA68671"))
        release = asyncio.Event()

        async def outsider():
            await release.wait()
            await r.door.set_user_info(b"u" * 32)

        command = asyncio.create_task(outsider())
        async with r.door.mifare(KEY):
            release.set()
            polls.clear()
            await asyncio.sleep(1)
            assert (polls[r.door], command.done()) == (0, False)
            assert polls[r.doors[1]] > 200
        await command
        assert await r.door.user_info() == b"u" * 32


async def test_sessions_back_to_back_leave_room_for_their_readers_polls():
    async def keep_opening_sessions():
        for _ in range(20):
            async with r.door.mifare(KEY) as session:
                await session.read(4)

    async with rig(*readers(3)) as r, polling(r.doors) as polls:
        r.sim.present(MifareClassic("1EA68671"))
        await asyncio.gather(keep_opening_sessions(), keep_opening_sessions())
    assert polls[r.door] >= 39


@pytest.mark.parametrize("delay", [n * 0.0009 for n in range(14)])
async def test_cancelling_at_any_moment_leaves_the_line_sound(delay):
    async with rig(SimRfidM1(1, echoes_sequence=False), SimRfidM1(2)) as r:
        await r.door.set_user_info(b"u" * 32)
        ahead = asyncio.create_task(r.doors[1].version())
        doomed = asyncio.create_task(r.door.identity())
        await asyncio.sleep(delay)
        doomed.cancel()
        assert await r.door.poll() is None
        assert await r.door.user_info() == b"u" * 32
        await asyncio.wait([ahead, doomed])
    assert (r.line.collisions, r.bus.counters.timeouts) == (0, 0)


async def test_a_cancelled_call_that_was_still_queued_is_never_sent():
    async with rig(*readers(1)) as r:
        await r.door.version()
        ahead = asyncio.create_task(r.door.version())
        await asyncio.sleep(0)
        with anyio.move_on_after(0.001) as scope:
            await r.door.beep()
        await ahead
        await asyncio.sleep(1)
    assert (scope.cancelled_caught, r.sim.beeps) == (True, 0)


@pytest.mark.parametrize("delay", [n * 0.003 for n in range(14)])
async def test_cancelling_a_session_frees_its_reader(delay):
    card = MifareClassic("1EA68671")
    card.set_value(5, 100)
    async with rig(*readers(1)) as r:
        await r.door.poll()
        await asyncio.sleep(0.1)
        r.sim.present(card)
        with anyio.move_on_after(delay):
            async with r.door.mifare(KEY) as session:
                await session.decrement(5, 30)
        began = now()
        assert (await asyncio.create_task(r.door.poll())).uid == card.uid
        assert now() - began < 0.05
    assert card.value(5) in (70, 100)


async def test_the_queue_is_bounded(monkeypatch):
    monkeypatch.setattr(scheduler, "MAX_WAITING", 5)
    async with rig(*readers(1)) as r:
        await r.door.version()
        calls = (r.door.led("red") for _ in range(8))
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert outcomes[:6] == [None] * 6
    assert all("already waiting" in str(error) for error in outcomes[6:])


async def test_closing_fails_those_who_wait():
    async with rig(*readers(1)) as r:
        await r.door.version()
        calls = [asyncio.create_task(r.door.version()) for _ in range(3)]
        await asyncio.sleep(0.001)
    for call in [*calls, r.door.version()]:
        with pytest.raises(busmgr.LineDownError, match="closed"):
            await call
    assert len(asyncio.all_tasks()) == 1


async def test_an_error_in_the_block_comes_out_as_it_is():
    with pytest.raises(KeyError):
        async with rig(*readers(1)):
            raise KeyError
