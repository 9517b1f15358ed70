"""What dead readers cost their neighbours, and how long a round takes, in virtual time."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from itertools import pairwise
from random import Random
from typing import NamedTuple

import busmgr
from busmgr.sim import MifareClassic, SimAcgDual, SimLine, SimRfidM1, SimSl500
from tests.sites import config_for
from tests.support import now


class Layout(NamedTuple):
    model: type
    readers: int
    baudrate: int
    keys: dict = {}  # noqa: RUF012

    def __str__(self):
        return f"{self.readers} {self.model.handle.model} at {self.baudrate}"


RFID_M1 = Layout(SimRfidM1, 32, 115200)
SL500 = Layout(SimSl500, 16, 19200)
ACG = Layout(SimAcgDual, 8, 115200, {"fast_poll": True})


@asynccontextmanager
async def running(layout):
    """The manager, its simulated readers, and when each door's polls were answered."""

    def timed(door, poll):
        async def poll_and_note():
            await poll()
            polled[door].append(now())

        return poll_and_note

    sims = [layout.model(address) for address in range(1, layout.readers + 1)]
    lines, polled = {"a": SimLine(*sims, baudrate=layout.baudrate)}, defaultdict(list)
    async with busmgr.Manager.from_dict(config_for(lines, "", **layout.keys), ports=lines) as site:
        for door in site.readers.values():
            door.poll = timed(door, door.poll)
        while len(polled) < layout.readers:
            await asyncio.sleep(0.5)
        await asyncio.sleep(1)
        yield site, sims, polled


async def mean_round(polled, doors, seconds):
    polled.clear()
    await asyncio.sleep(seconds)
    return seconds * len(doors) / sum(len(polled[door]) for door in doors)


async def round_time(layout):
    async with running(layout) as (site, _, polled):
        return await mean_round(polled, site.readers.values(), 10)


async def half_lose_power(layout, seed):
    """The longest that a healthy door went unpolled, and how long it took to report the dead."""
    choose = Random(seed)
    async with running(layout) as (site, sims, polled):
        doors, places = list(site.readers.values()), range(layout.readers)
        dead = [places[: len(places) // 2], places[::2], choose.sample(places, len(places) // 2)]
        dead = dead[seed % 3]
        await asyncio.sleep(choose.uniform(0, 0.3))
        for place in dead:
            sims[place].power_off()
        cut = now()
        while any(doors[place].online for place in dead):
            await asyncio.sleep(0.05)
        reported = now() - cut
        await asyncio.sleep(3)
        healthy = ([*polled[doors[place]], now()] for place in places if place not in dead)
        return max(b - a for times in healthy for a, b in pairwise(times) if b > cut), reported


async def commands_to_the_dead(layout):
    """The healthy readers' round while a quarter are dead and called without pause, over before."""

    async def keep_calling(door):
        while True:
            with suppress(busmgr.BusmgrError):
                await door.led("red")

    async with running(layout) as (site, sims, polled):
        doors, count = list(site.readers.values()), layout.readers // 4
        for sim in sims[:count]:
            sim.power_off()
        while any(door.online for door in doors[:count]):
            await asyncio.sleep(0.5)
        before = await mean_round(polled, doors[count:], 15)
        callers = [asyncio.create_task(keep_calling(door)) for door in doors[:count] * 2]
        during = await mean_round(polled, doors[count:], 15)
        for caller in callers:
            caller.cancel()
        await asyncio.wait(callers)
    return during / before


async def tap_to_green(layout, taps=300):
    """The 99th percentile from a tap to its green LED, in polling rounds."""

    async def admit():
        async for event in site.events(replay=False):
            if isinstance(event, busmgr.CardArrived):
                await site.readers[event.reader].led("green")
                lit.set()

    choose, lit, times = Random(0), asyncio.Event(), []
    async with running(layout) as (site, sims, polled):
        round_ = await mean_round(polled, site.readers.values(), 5)
        controller = asyncio.create_task(admit())
        for number in range(taps):
            await asyncio.sleep(choose.uniform(0, round_))
            sim, tapped = choose.choice(sims), now()
            lit.clear()
            sim.present(MifareClassic(f"2B00{number:04X}"))
            await lit.wait()
            times.append(now() - tapped)
            sim.remove()
    await controller
    return sorted(times)[int(0.99 * taps) - 1] / round_
