"""What one exchange costs, against peers that take turns on the same responder."""

import asyncio
import os
import time
import tty
from statistics import median
from unittest.mock import patch

from pymodbus.client import AsyncModbusSerialClient

import busmgr
from tests.benchmarks.responder import responder

TURNS = 15
POLL = bytes.fromhex("02 80 01 98 02 00 01 1A 03")


async def cpu_per_call(call, count):
    began = time.process_time()
    for _ in range(count):
        await call()
    return (time.process_time() - began) / count


async def cpu_against_pymodbus():
    """Median CPU seconds for an empty poll and for a one-register read, and the median ratio."""
    with responder(2, paced=False) as far_end:
        modbus = AsyncModbusSerialClient(far_end.ports[1], baudrate=115200)
        await modbus.connect()
        async with busmgr.open_bus(far_end.ports[0]) as bus:
            calls = busmgr.RfidM1(bus, 1).poll, lambda: modbus.read_holding_registers(0)
            assert (await calls[0](), (await calls[1]()).registers) == (None, [0])
            turns = [[await cpu_per_call(call, 2000) for call in calls] for _ in range(TURNS)]
        modbus.close()
    ours, theirs = zip(*turns, strict=True)
    return median(ours), median(theirs), median(a / b for a, b in turns)


def blocking_rate(fd, count):
    began = time.monotonic()
    for _ in range(count):
        os.write(fd, POLL)
        reply = b""
        while len(reply) < 7:
            reply += os.read(fd, 64)
    return count / (time.monotonic() - began)


async def scheduled_rate(doors, count):
    async def caller(door):
        for _ in range(count // len(doors)):
            await door.poll()

    before, began = doors[0].bus.counters.exchanges, time.monotonic()
    await asyncio.gather(*map(caller, doors))
    return (doors[0].bus.counters.exchanges - before) / (time.monotonic() - began)


async def bare_callback_rate(fd, count):
    """The least that any asyncio program could do: read, then write, in the loop's callback."""
    loop, finished, left = asyncio.get_running_loop(), asyncio.Event(), count

    def readable():
        nonlocal left
        os.read(fd, 64)
        if left := left - 1:
            os.write(fd, POLL)
        else:
            finished.set()

    loop.add_reader(fd, readable)
    began = time.monotonic()
    os.write(fd, POLL)
    await finished.wait()
    loop.remove_reader(fd)
    return count / (time.monotonic() - began)


async def rate_against_blocking():
    """Median exchanges a second with 8 callers and in a blocking loop, then two median ratios."""
    with responder(2, paced=True) as far_end:
        fd = os.open(far_end.ports[1], os.O_RDWR | os.O_NOCTTY)
        tty.setraw(fd)
        async with busmgr.open_bus(far_end.ports[0]) as bus:
            doors = [busmgr.RfidM1(bus, address) for address in range(1, 9)]
            turns = [
                (
                    await scheduled_rate(doors, 80),
                    blocking_rate(fd, 80),
                    await bare_callback_rate(fd, 80),
                )
                for _ in range(2 * TURNS)
            ]
        os.close(fd)
    ours, theirs, _ = zip(*turns, strict=True)
    ratios = median(a / b for a, b, _ in turns), median(c / b for _, b, c in turns)
    return median(ours), median(theirs), *ratios


async def turnaround(*, paced):
    """Median seconds of busmgr's own work between reading a reply and writing the next request."""
    read, write, heard, gaps = os.read, os.write, [], []

    def timed_read(fd, size):
        data = read(fd, size)
        heard.append(time.perf_counter())
        return data

    def timed_write(fd, data):
        if heard:
            gaps.append(time.perf_counter() - heard[-1])
        return write(fd, data)

    with responder(paced=paced) as far_end:
        async with busmgr.open_bus(far_end.ports[0]) as bus:
            doors = [busmgr.RfidM1(bus, address) for address in range(1, 9)]
            with patch("os.read", timed_read), patch("os.write", timed_write):
                await scheduled_rate(doors, 2000)
    return median(gaps)
