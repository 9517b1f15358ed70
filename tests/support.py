"""Helpers that tests of several packages share."""

import asyncio
from collections import Counter, deque
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import looptime

import busmgr
from busmgr.sim import SimLine, SimReader

KEY = busmgr.Key("FFFFFFFFFFFF")


def now():
    return asyncio.get_running_loop().time()


def in_virtual_time(main):
    """Like `asyncio.run`, for code that runs outside pytest."""
    with asyncio.Runner(loop_factory=lambda: looptime.new_event_loop(noop_cycles=0)) as runner:
        return runner.run(main)


def hexes(text):
    return bytes.fromhex(text)


async def until(condition, timeout=20):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.005)


@asynccontextmanager
async def polling(doors):
    """Poll each door back to back, counting the polls that succeed."""
    polls = Counter()

    async def keep_polling(door):
        while True:
            with suppress(busmgr.ReplyTimeoutError):
                await door.poll()
                polls[door] += 1

    tasks = [asyncio.create_task(keep_polling(door)) for door in doors]
    try:
        yield polls
    finally:
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)


@dataclass
class Rig:
    """A simulated line, the bus on it, and a handle for each simulated reader."""

    line: SimLine
    bus: busmgr.Bus
    sims: tuple[SimReader, ...]
    doors: list[busmgr.Reader]

    @property
    def sim(self):
        return self.sims[0]

    @property
    def door(self):
        return self.doors[0]


def handle_for(bus, sim):
    return sim.handle(bus, sim.address if sim.handle.addresses else None)


@asynccontextmanager
async def rig(*sims, baudrate=None, line_echo=None, seed=0, **bus_options):
    line = SimLine(*sims, baudrate=baudrate, echo=line_echo, seed=seed)
    async with busmgr.open_bus(line, line.baudrate, **bus_options) as bus:
        yield Rig(line, bus, sims, [handle_for(bus, sim) for sim in sims])


class Script:
    """A port that expects literal requests and gives literal replies, with no simulator involved.

    Each step is (request, reply) in hex or bytes; a reply of None is silence.
    """

    name = "script"
    is_gateway = False

    def __init__(self, *steps):
        self.steps = deque()
        self.unexpected = []
        self.expect(*steps)

    def expect(self, *steps):
        for step in steps:
            self.steps.append([hexes(part) if isinstance(part, str) else part for part in step])

    async def connect(self, receiver, settings):
        self._receiver = receiver
        return self

    def write(self, data):
        if not self.steps or self.steps[0][0] != data:
            self.unexpected.append(data.hex(" "))
            return
        _, reply = self.steps.popleft()
        if reply is not None:
            asyncio.get_running_loop().call_later(0.001, self._receiver.data_received, reply)

    def take_in(self):
        pass

    def set_baudrate(self, baudrate):
        self.baudrate = baudrate

    async def aclose(self):
        pass

    def assert_played(self):
        assert (self.unexpected, [request.hex(" ") for request, _ in self.steps]) == ([], [])


@asynccontextmanager
async def scripted(*steps, baudrate=115200, **bus_options):
    """A bus on a `Script`, which must be played exactly."""
    script = Script(*steps)
    async with busmgr.open_bus(script, baudrate, **bus_options) as bus:
        try:
            yield bus
        finally:
            script.assert_played()
