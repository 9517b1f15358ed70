"""Whole sites under `Manager`: dead readers, a busy line, and a thousand doors."""

import asyncio
import multiprocessing
import random
import re
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median, quantiles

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


async def _thousand_doors(taps=2000):
    choose, tapped, delays, misplaced = random.Random(0), {}, [], 0
    async with site(32, 32) as (far_end, manager):
        idle = list(manager.readers)

        async def listen():
            nonlocal misplaced
            async for event in manager.events():
                if isinstance(event, busmgr.CardArrived):
                    reader, at = tapped.pop(event.uid)
                    delays.append(time.monotonic() - at)
                    misplaced += reader != event.reader
                    far_end.tell(*map(int, reader.split(".")), None)
                elif isinstance(event, busmgr.CardLeft):
                    idle.append(event.reader)

        listener = asyncio.create_task(listen())
        began, cpu = time.monotonic(), time.process_time()
        for number in range(taps):
            await asyncio.sleep(choose.uniform(0, 0.02))
            reader, uid = idle.pop(choose.randrange(len(idle))), number.to_bytes(4)
            tapped[uid] = reader, time.monotonic()
            far_end.tell(*map(int, reader.split(".")), uid)
        await until(lambda: not tapped)
        cores = (time.process_time() - cpu) / (time.monotonic() - began)
        listener.cancel()
    assert (len(delays), misplaced) == (taps, 0)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return quantiles(delays, n=100)[98] / (32 * EMPTY_POLL), cores, int(peak) / 1024


def _run_thousand_doors():
    return asyncio.run(_thousand_doors())


def thousand_doors():
    """p99 from tap to event in wire-limit rounds, cores used and peak MiB, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_thousand_doors).result()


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
