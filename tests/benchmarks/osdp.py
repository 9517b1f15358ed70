"""Eight secure OSDP readers at 115200 baud: polls a second, and CPU against libosdp's panel.

Both panels talk to libosdp's readers, which another process serves on a pseudo-terminal each.
"""

import asyncio
import multiprocessing
import os
import select
import time
import tty
from contextlib import contextmanager
from statistics import median
from typing import NamedTuple

import osdp

import busmgr
from tests.benchmarks.responder import CHARACTER, DEVICE_TIME
from tests.readers.osdp.peers import Peripheral

ADDRESSES = range(1, 9)
KEYS = {address: bytes(busmgr.ChannelKey(f"{address:02X}" + "5A3C96" * 5)) for address in ADDRESSES}
POLL_SIZE = 15
WIRE_LIMIT = 1 / (2 * POLL_SIZE * CHARACTER + DEVICE_TIME)
"""Polls a second if the host took no time at all."""
TURNS = 7
SECONDS = 2.0


class Figures(NamedTuple):
    """Medians over the turns. CPU is in seconds for each poll."""

    polls_a_second: float
    share_of_limit: float
    cpu: float
    their_polls_a_second: float
    their_cpu: float
    cpu_ratio: float


def _serve(pipe, polls):
    """Each reply is held back for the wire time of both frames, and the reader's own."""
    master, slave = os.openpty()
    tty.setraw(slave)
    readers = {address: Peripheral(address, key) for address, key in KEYS.items()}
    pipe.send(os.ttyname(slave))
    while select.select([master], [], []):
        heard_at, request = time.monotonic(), os.read(master, 4096)
        frame = request.lstrip(b"\xff")
        reply = readers[frame[1]].answer(request)
        polls.value += frame[5:8] == b"\x02\x15\x60" and reply.lstrip(b"\xff")[7:8] == b"\x40"
        due = heard_at + (len(request) + len(reply)) * CHARACTER + DEVICE_TIME
        time.sleep(max(0, due - time.monotonic() - 0.0003))
        while time.monotonic() < due:  # a sleep ends late, which is no fault of the panel's
            pass
        os.write(master, reply)


@contextmanager
def readers():
    """A port, and the count of secure polls that have been answered on it."""
    context = multiprocessing.get_context("spawn")
    (ours, theirs), polls = context.Pipe(), context.RawValue("q")
    process = context.Process(target=_serve, args=(theirs, polls), daemon=True)
    process.start()
    try:
        yield ours.recv(), polls
    finally:
        process.kill()
        process.join()


async def timed(polls):
    """Polls a second, and this process's CPU for each."""
    count, began, cpu = polls.value, time.monotonic(), time.process_time()
    await asyncio.sleep(SECONDS)
    count, cpu = polls.value - count, time.process_time() - cpu
    return count / (time.monotonic() - began), cpu / count


async def our_turn(port, polls):
    tables = {
        f"door-{address}": {"line": "yard", "model": "osdp", "address": address}
        | {"key": busmgr.ChannelKey(key), "poll_interval": 0}
        for address, key in KEYS.items()
    }
    config = {"lines": {"yard": {"port": port, "baudrate": 115200}}, "readers": tables}
    async with busmgr.Manager.from_dict(config) as site:
        await asyncio.gather(*(door.version() for door in site.readers.values()))
        return await timed(polls)


async def their_turn(port, polls):
    """As its package runs it: its own thread, and its own channel for a serial port."""
    with osdp.SerialChannel(port, 115200) as channel:
        infos = [osdp.PDInfo(n, channel, scbk=key, baud_rate=115200) for n, key in KEYS.items()]
        panel = osdp.ControlPanel(infos, osdp.LogLevel.Emergency)
        panel.start()
        try:
            assert panel.sc_wait_all(60)
            return await timed(polls)
        finally:
            panel.teardown()


async def measure():
    with readers() as ours, readers() as theirs:
        turns = [(*await our_turn(*ours), *await their_turn(*theirs)) for _ in range(TURNS)]
    rate, cpu, their_rate, their_cpu = map(median, zip(*turns, strict=True))
    ratio = median(turn[1] / turn[3] for turn in turns)
    return Figures(rate, rate / WIRE_LIMIT, cpu, their_rate, their_cpu, ratio)


if __name__ == "__main__":
    it = asyncio.run(measure())
    print(f"{it.polls_a_second:.1f} polls a second, {it.share_of_limit:.3f} of the wire's limit")
    print(f"libosdp's panel: {it.their_polls_a_second:.1f} polls a second")
    print(
        f"CPU a poll: {it.cpu_ratio:.2f}x, {it.cpu * 1e6:.0f} against {it.their_cpu * 1e6:.0f} us"
    )
