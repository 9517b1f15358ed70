"""Whole sites under `Manager`: dead readers, a busy line, and growth."""

import asyncio
import random
import tempfile
import time
import tracemalloc
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

import busmgr
from tests.benchmarks.responder import EMPTY_POLL, responder
from tests.support import until


def manager_for(ports, readers, reader_keys=""):
    """Readers are named "line.address"."""
    text = "".join(f'[lines.{line}]\nport = "{port}"\n' for line, port in enumerate(ports))
    for line in range(len(ports)):
        for address in readers:
            text += f'[readers."{line}.{address}"]\nline = "{line}"\nmodel = "rfid-m1"\n'
            text += reader_keys + f"address = {address}\n"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "site.toml")).write_text(text)
        return busmgr.Manager.from_file(path)


@asynccontextmanager
async def site(lines, readers, *, paced=True, **options):
    with responder(lines, paced=paced) as far_end:
        async with manager_for(far_end.ports, range(1, readers + 1), **options) as manager:
            await until(lambda: all(reader.online for reader in manager.readers.values()))
            await asyncio.sleep(1)
            yield far_end, manager


def exchanges(sources):
    return sum(source.counters.exchanges for source in sources)


async def rate(sources, seconds):
    before, began = exchanges(sources), time.monotonic()
    await asyncio.sleep(seconds)
    return (exchanges(sources) - before) / (time.monotonic() - began)


async def dead_readers():
    """The healthy readers' pace with 8 of 32 dead over that with none, and the slowest revival."""
    async with site(1, 32) as (far_end, manager):
        doors = list(manager.readers.values())
        dead, healthy = doors[:8], doors[8:]
        before = await rate(healthy, 5)
        for door in dead:
            far_end.set(0, door.address, "dead")
        await until(lambda: not any(door.online for door in dead))
        during = await rate(healthy, 30)
        revivals = []
        for door in dead[:3]:  # one at a time, so that each competes with those still dead
            began = far_end.set(0, door.address, None)
            await until(lambda door=door: door.online, timeout=60)
            revivals.append(time.monotonic() - began)
        began = [far_end.set(0, door.address, None) for door in dead[3:]][-1]
        await until(lambda: all(door.online for door in dead), timeout=60)
        revivals.append(time.monotonic() - began)
        after = await rate(healthy, 5)
    return during / ((before + after) / 2), max(revivals)


async def led_on_a_full_line():
    """The most exchanges that ended ahead of an LED command, and its median time in empty polls."""
    choose, ahead, times = random.Random(0), [], []
    async with site(1, 32) as (_, manager):
        bus, doors = manager.lines["0"], list(manager.readers.values())
        for _ in range(300):
            await asyncio.sleep(choose.uniform(0.005, 0.02))
            before, began = bus.counters.exchanges, time.monotonic()
            await choose.choice(doors).led("green")
            times.append(time.monotonic() - began)
            ahead.append(bus.counters.exchanges - before - 1)
    return max(ahead), median(times) / EMPTY_POLL


async def _cpu_per_exchange(readers):
    async with site(1, readers, paced=False, reader_keys="poll_interval = 0.001\n") as (_, manager):
        lines = manager.lines.values()
        before, cpu = exchanges(lines), time.process_time()
        await asyncio.sleep(1)
        return (time.process_time() - cpu) / (exchanges(lines) - before)


async def _memory_per_reader(lines):
    tracemalloc.start()
    async with site(lines, 25) as (_, manager):
        used = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return used / len(manager.readers)


async def scaling():
    """CPU per exchange with 250 readers on a line over 25; bytes a reader at 100 and at 1,000."""
    cpu = median([await _cpu_per_exchange(250) / await _cpu_per_exchange(25) for _ in range(5)])
    return cpu, await _memory_per_reader(4), await _memory_per_reader(40)
