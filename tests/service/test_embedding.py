"""A site that is described by a program, and whose readers come and go."""

import asyncio
from itertools import pairwise

import pytest

import busmgr
from busmgr.sim import MifareClassic, SimCr500, SimLine, SimRfidM1
from tests.support import now

pytestmark = pytest.mark.looptime

FRONT = {"line": "lobby", "model": "rfid-m1", "address": 1}
SIDE = FRONT | {"address": 2}


def site_on(line, **readers):
    config = {"lines": {"lobby": {"port": "/dev/ttyUSB0"}}, "readers": readers}
    return busmgr.Manager.from_dict(config, ports={"lobby": line})


async def test_readers_come_and_go_while_the_others_poll_on():
    def timed():
        polls.append(now())
        return poll()

    line, polls = SimLine(SimRfidM1(1), side := SimRfidM1(2)), []
    async with site_on(line, front=FRONT) as site:
        events, front = site.events(), site.readers["front"]
        poll, front.poll = front.poll, timed
        for uid in "11111111", "22222222":
            await asyncio.sleep(1)
            assert await site.add_reader("side", **SIDE) is site.readers["side"]
            await asyncio.sleep(1)
            await side.tap(MifareClassic(uid), 1)
            await site.remove_reader("side")
            await side.tap(MifareClassic("33333333"), 1)
        assert dict(site.readers) == {"front": front}
    seen = [event async for event in events]
    taps = [f"{each.reader} {each.uid}" for each in seen if each.kind == "card_arrived"]
    assert taps == ["side 11111111", "side 22222222"]
    assert [each.kind for each in seen].count("line_up") == 1
    assert max(b - a for a, b in pairwise(polls)) < 0.06


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("front", SIDE, "exists already"),
        ("side", FRONT, "duplicate address 1"),
        ("side", SIDE | {"line": "loby"}, "there is no line 'loby'"),
        ("side", SIDE | {"model": "rfid-m2"}, "unknown model"),
        ("side", SIDE | {"adress": 3}, "unknown key 'adress'"),
        ("side", SIDE | {"model": "cr500"}, "factory speeds differ"),
        ("side", SIDE | {"inputs": {"door": 99}}, "has inputs 0 to"),
        ("side", SIDE | {"outputs": {"a": 0, "b": 0}}, "two names"),
        ("", SIDE, "printable"),
    ],
)
async def test_a_reader_is_checked_as_in_a_file_and_a_refusal_changes_nothing(name, keys, message):
    async with site_on(SimLine(SimRfidM1(1), SimRfidM1(2)), front=FRONT) as site:
        with pytest.raises(busmgr.ConfigError, match=message):
            await site.add_reader(name, **keys)
        with pytest.raises(busmgr.ConfigError, match="no reader 'side'"):
            await site.remove_reader("side")
        assert list(site.readers) == ["front"]
        assert await (await site.add_reader("side", **SIDE)).version()


async def test_a_line_with_no_readers_takes_the_speed_of_its_first():
    async with site_on(SimLine(SimCr500(1))) as site:
        door = await site.add_reader("front", **FRONT | {"model": "cr500"})
        assert await door.version()
        assert site.lines["lobby"].baudrate == 19200


async def test_changes_at_once_take_turns_and_a_cancelled_one_is_not_left_half_done():
    async with site_on(SimLine(SimRfidM1(1), SimRfidM1(2)), front=FRONT) as site:
        await asyncio.sleep(1)
        removal = asyncio.create_task(site.remove_reader("front"))
        await asyncio.sleep(0)
        removal.cancel()
        adding = (site.add_reader(name, **FRONT) for name in ("porch", "twin"))
        porch, twin = await asyncio.gather(*adding, return_exceptions=True)
        assert dict(site.readers) == {"porch": porch} and isinstance(twin, busmgr.ConfigError)
    assert len(asyncio.all_tasks()) == 1


async def test_events_without_replay_begin_now_and_leave_the_past_to_another_consumer():
    async with site_on(SimLine(sim := SimRfidM1(1)), front=FRONT) as site:
        await asyncio.sleep(1)
        fresh, everything = site.events(replay=False), site.events()
        await sim.tap(MifareClassic("1EA68671"), 1)
    assert [event.kind async for event in fresh] == ["card_arrived"]
    assert [event.kind async for event in everything] == [
        "line_up",
        "reader_online",
        "card_arrived",
    ]
