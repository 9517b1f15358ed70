"""Tap to event with thousands of readers, taking turns with the barest possible poller."""

import asyncio
import multiprocessing
import os
import random
import re
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import reduce
from itertools import cycle, product, repeat
from operator import xor
from pathlib import Path
from statistics import quantiles
from typing import NamedTuple

import busmgr
from tests.benchmarks.responder import EMPTY_POLL, responder
from tests.benchmarks.sites import site
from tests.support import until

READERS, TAPS, TURNS = 32, 2000, 3


class Run(NamedTuple):
    rounds: float
    """The 99th percentile, in polling rounds at the wire limit."""
    cores: float
    mebibytes: float
    stolen: float
    """The share of the machine's CPU time that a hypervisor gave to others."""


def _stolen_seconds():
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class Crowd:
    """Taps at random idle doors, a hundred times a second. A door is (line, address)."""

    def __init__(self, far_end):
        self._far_end = far_end
        self._idle = list(product(range(len(far_end.ports)), range(1, READERS + 1)))
        self._tapped, self._delays = {}, []

    def arrived(self, door, uid):
        tapped_door, at = self._tapped.pop(uid)
        assert door == tapped_door
        self._delays.append(time.monotonic() - at)
        self._far_end.tell(*door, None)

    def left(self, door):
        self._idle.append(door)

    async def run(self):
        choose = random.Random(0)
        began, cpu, stolen = time.monotonic(), time.process_time(), _stolen_seconds()
        for number in range(TAPS):
            await asyncio.sleep(choose.uniform(0, 0.02))
            door, uid = self._idle.pop(choose.randrange(len(self._idle))), number.to_bytes(4)
            self._tapped[uid] = door, time.monotonic()
            self._far_end.tell(*door, uid)
        await until(lambda: len(self._delays) == TAPS)
        took = time.monotonic() - began
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        return Run(
            rounds=quantiles(self._delays, n=100)[98] / (READERS * EMPTY_POLL),
            cores=(time.process_time() - cpu) / took,
            mebibytes=int(peak) / 1024,
            stolen=(_stolen_seconds() - stolen) / took / os.cpu_count(),
        )


async def managed(lines):
    async with site(lines, READERS) as (far_end, manager):
        crowd = Crowd(far_end)

        async def listen():
            async for event in manager.events():
                if isinstance(event, busmgr.CardArrived):
                    crowd.arrived(tuple(map(int, event.reader.split("."))), event.uid)
                elif isinstance(event, busmgr.CardLeft):
                    crowd.left(tuple(map(int, event.reader.split("."))))

        async with asyncio.TaskGroup() as tasks:
            listener = tasks.create_task(listen())
            run = await crowd.run()
            listener.cancel()
    return run


@contextmanager
def _polled_barely(line, port, crowd):
    """No checks, timeouts or queue: read, then write, in the loop's callback."""
    bodies = [bytes([0x80, address, 0x98, 2, 0, 1]) for address in range(1, READERS + 1)]
    polls = cycle(b"\x02%b%c\x03" % (body, reduce(xor, body)) for body in bodies)
    fd, present = os.open(port, os.O_RDWR | os.O_NOCTTY), set()

    def readable():
        reply = os.read(fd, 64)
        os.write(fd, next(polls))
        door, uid = (line, reply[2]), reply[5:-2]
        if uid and door not in present:
            present.add(door)
            crowd.arrived(door, uid)
        elif not uid and door in present:
            present.remove(door)
            crowd.left(door)

    asyncio.get_running_loop().add_reader(fd, readable)
    os.write(fd, next(polls))
    yield
    asyncio.get_running_loop().remove_reader(fd)
    os.close(fd)


async def bare(lines):
    with responder(lines, paced=True) as far_end, ExitStack() as stack:
        crowd = Crowd(far_end)
        for line, port in enumerate(far_end.ports):
            stack.enter_context(_polled_barely(line, port, crowd))
        return await crowd.run()


def _run(poller, lines):
    return asyncio.run(poller(lines))


def turns(lines):
    """Runs of busmgr and of the bare poller, each in a fresh process."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = list(pool.map(_run, [managed, bare] * TURNS, repeat(lines)))
    return runs[::2], runs[1::2]
