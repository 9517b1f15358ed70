"""Faults that last, as a `Manager` sees them, on every model."""

import asyncio

import pytest

from busmgr import EventsLost
from busmgr.service import feed
from busmgr.sim import MifareClassic, SimLine, faults
from tests.models import MODELS, each_model, each_of, each_variant
from tests.sites import managed, manager_for

pytestmark = pytest.mark.looptime

UP = ["line_up", "reader_online"]
TAP = ["card_arrived", "card_left"]


def kinds(events):
    return [event.kind for event in events]


async def exchanges_in(seconds, sources):
    before = sum(source.counters.exchanges for source in sources)
    await asyncio.sleep(seconds)
    return sum(source.counters.exchanges for source in sources) - before


@each_variant
@pytest.mark.parametrize("loss", [0, 0.05], ids=["no loss", "one reply in 20 lost"])
async def test_a_resting_card(variant, loss):
    line = SimLine(sim := variant.sim())
    line.inject(faults.DropReply(), chance=loss)
    async with managed(line) as (_, events):
        await sim.tap(MifareClassic("1EA68671"), 15)
        await asyncio.sleep(3)
    assert kinds(events) == UP + TAP


@each_of([variant for variant in MODELS if variant.sim().handle.addresses])
async def test_dead_readers(variant):
    line = SimLine(*(variant.sim(address) for address in range(1, 33)), baudrate=19200)
    async with managed(line) as (manager, _):
        doors = list(manager.readers.values())
        await asyncio.sleep(10)
        pace = await exchanges_in(12, doors[8:])
        for sim in line.readers[:8]:
            sim.power_off()
        while any(door.online for door in doors[:8]):
            await asyncio.sleep(1)
        assert await exchanges_in(24, doors[8:]) >= 2 * pace
        for sim in line.readers[:8]:
            sim.power_on()
        await asyncio.sleep(15)
        assert all(door.online for door in doors)


@each_variant
@pytest.mark.parametrize("boot_time", [0, 0.3, 20])
@pytest.mark.parametrize("card_rests", [False, True])
async def test_a_power_cycle(variant, boot_time, card_rests):
    line = SimLine(sim := variant.sim())
    async with managed(line) as (_, events):
        if card_rests:
            sim.present(MifareClassic("1EA68671"))
        await asyncio.sleep(1)
        sim.power_cycle(boot_time)
        await asyncio.sleep(boot_time + 7)
        await sim.tap(MifareClassic("FB000001"), 1)
    assert [kind for kind in kinds(events) if kind == "card_arrived"] == TAP[:1] * (1 + card_rests)
    assert [event for event in events if event.kind == "card_arrived"][-1].uid.hex() == "fb000001"


@each_model
async def test_a_flapping_neighbour(variant):
    steady, flapping = SimLine(variant.sim(), name="a"), SimLine(variant.sim(), name="b")

    async def flap():
        for _ in range(25):
            flapping.unplug()
            await asyncio.sleep(0.05)
            flapping.plug()
            await asyncio.sleep(0.15)

    async with managed(steady, flapping) as (manager, events):
        await asyncio.sleep(1)
        pace = await exchanges_in(5, [manager.lines["a"]])
        during, _ = await asyncio.gather(exchanges_in(5, [manager.lines["a"]]), flap())
    assert during == pytest.approx(pace, abs=2)
    assert kinds(events).count("line_down") > 2
    assert kinds(event for event in events if event.line == "a") == UP


@each_model
async def test_a_stalled_consumer(variant, monkeypatch):
    monkeypatch.setattr(feed.Feed.__init__, "__defaults__", (20,))
    line = SimLine(sim := variant.sim())
    async with manager_for([line]) as manager:
        events, tasks = manager.events(), len(asyncio.all_tasks())
        for number in range(40):
            await sim.tap(MifareClassic(f"2B0000{number:02X}"), 1)
        assert len(asyncio.all_tasks()) == tasks
    lost, *kept = [event async for event in events]
    assert isinstance(lost, EventsLost) and len(kept) <= 20
    assert lost.count + len(kept) == len(UP) + 2 * 40 - 1
