"""One presentation is one tap."""

import asyncio
import json

import pytest

import busmgr
from busmgr.sim import SimLine, SimRfidM1, faults
from tests.guarantees.tills import purse
from tests.models import each_model
from tests.sites import config_for, managed
from tests.support import rig

pytestmark = pytest.mark.looptime


def story(events):
    signs = {"card_arrived": "+", "card_left": "-"}
    return [
        ("=" if getattr(event, "already_present", False) else signs[event.kind]) + str(event.uid)[0]
        for event in events
        if event.kind in signs
    ]


@each_model
async def test_the_cards_of_a_wallet_arrive_once_each(variant):
    line, a, b = SimLine(sim := variant.sim()), purse("AAAAAAAA"), purse("BBBBBBBB")
    async with managed(line) as (manager, events):
        await asyncio.sleep(2)
        for card in a, b, a, b, a:
            await sim.tap(card, 0.8)
        assert manager.card_at("sim-1").uid == a.uid
        await asyncio.sleep(3)
        assert manager.card_at("sim-1") is None
    assert story(events) == ["+A", "-A", "+B", "-B"]


@each_model
async def test_a_card_that_lay_there_is_no_fresh_tap(variant):
    line = SimLine(sim := variant.sim())
    sim.present(purse("11111111"))
    async with managed(line) as (_, events):
        await asyncio.sleep(2)
        sim.remove()
        await asyncio.sleep(3)
        await sim.tap(purse("22222222"), 1)
        for uid, cut, mend in ("3", sim.power_off, sim.power_on), ("4", line.unplug, line.plug):
            await asyncio.sleep(3)
            cut()
            await asyncio.sleep(15)
            sim.present(purse(uid * 8))
            mend()
            await asyncio.sleep(10)
            sim.remove()
    assert story(events) == ["=1", "-1", "+2", "-2", "=3", "-3", "=4"]
    marks = [
        json.loads(e.to_json()).get("already_present") for e in events if e.kind == "card_arrived"
    ]
    assert marks == [True, None, True, True]


@pytest.mark.parametrize(("keys", "taps"), [({}, 4), ({"leave_after": 1.5}, 1)])
async def test_leave_after_bridges_the_gaps_of_a_weakly_coupled_card(keys, taps):
    lines, card = {"a": SimLine(sim := SimRfidM1(1))}, purse()
    async with busmgr.Manager.from_dict(config_for(lines, "", **keys), ports=lines) as site:
        events = site.events()
        await asyncio.sleep(1)
        for missed in 0.3, 1.4, 0.5, 1.7:
            await sim.tap(card, 1)
            await asyncio.sleep(missed)
    assert story([event async for event in events]) == ["+1", "-1"] * taps


async def take_cards(door, taken):
    while True:
        taken.append(str((await door.next_card()).uid)[0])


async def come_and_go(sim, line):
    await asyncio.sleep(3)
    sim.remove()
    for uid in "223":
        await asyncio.sleep(4)
        await sim.tap(purse(uid * 8), 3)
        line.inject(faults.DropReply(), times=3)


@each_model
async def test_next_card_by_hand_gives_each_tap_once(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(purse("11111111"))
        taker = asyncio.create_task(take_cards(r.door, taken := []))
        await come_and_go(r.sim, r.line)
        await asyncio.sleep(1)
    with pytest.raises(busmgr.LineDownError):
        await taker
    assert taken == ["2", "2", "3"]


async def test_next_card_under_a_manager_steals_no_event_and_outlasts_lost_replies():
    line, first, second = SimLine(sim := SimRfidM1(1)), [], []
    sim.present(purse("11111111"))
    async with managed(line) as (manager, events):
        takers = [
            asyncio.create_task(take_cards(manager.readers["sim-1"], taken))
            for taken in (first, second)
        ]
        await come_and_go(sim, line)
        await manager.remove_reader("sim-1")
        errors = await asyncio.gather(*takers, return_exceptions=True)
    assert first == second == ["2", "2", "3"]
    assert [each for each in story(events) if each[0] == "+"] == ["+2", "+2", "+3"]
    assert all(isinstance(error, busmgr.LineDownError) for error in errors)
