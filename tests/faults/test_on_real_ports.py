"""Faults of the port itself, over pseudo-terminals and TCP, on every model at once."""

import asyncio
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

import pytest

import busmgr
from busmgr.sim import MifareClassic, SimLine, faults, serve_pty, serve_tcp
from tests.models import MODELS, each_model
from tests.sites import managed
from tests.support import handle_for, until


def descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


@contextmanager
def served_from_a_thread(line):
    """The line goes on while the test's own loop is blocked."""

    async def serve():
        async with serve_pty(line) as pty:
            port.set_result(pty.port)
            await asyncio.wrap_future(stop)

    port, stop = Future(), Future()
    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    try:
        yield port.result()
    finally:
        stop.set_result(None)
        thread.join()


async def test_unplugging(tmp_path):
    async def unplug_and_replug(number, variant):
        line = SimLine(sim := variant.sim())
        async with (
            serve_pty(line, tmp_path / str(number)) as pty,
            managed(line, ports={line.name: pty.port}) as (manager, events),
        ):
            bus, (door,) = manager.lines[line.name], manager.readers.values()
            await until(lambda: door.online)
            line.inject(faults.DropReply(), times=1)
            waiters = asyncio.gather(*(door.led("green") for _ in range(3)), return_exceptions=True)
            await asyncio.sleep(0)
            pty.unplug()
            assert {type(error) for error in await waiters} == {busmgr.LineDownError}
            exchanges = bus.counters.exchanges
            await asyncio.sleep(0.5)
            assert bus.counters.exchanges == exchanges
            sim.present(MifareClassic("1EA68671"))
            pty.plug()
            await until(lambda: any(event.kind == "card_arrived" for event in events))
        return [event.kind for event in events if event.kind.startswith("line")]

    before = descriptors()
    stories = await asyncio.gather(*map(unplug_and_replug, range(len(MODELS)), MODELS))
    assert stories == [["line_up", "line_down", "line_up"]] * len(MODELS)
    assert descriptors() == before


async def test_a_half_open_gateway():
    async def fall_silent(variant):
        line = SimLine(sim := variant.sim())
        async with (
            serve_tcp(line) as gateway,
            managed(line, ports={line.name: gateway.port}) as (manager, events),
        ):
            await until(lambda: all(door.online for door in manager.readers.values()))
            gateway.go_silent()
            sim.present(MifareClassic("1EA68671"))
            await until(lambda: any(event.kind == "card_arrived" for event in events), 60)
            return gateway.connections

    assert await asyncio.gather(*map(fall_silent, MODELS)) == [2] * len(MODELS)


@each_model
@pytest.mark.parametrize("delay", [0, 0.003])
async def test_a_busy_loop(variant, delay):
    line = SimLine(sim := variant.sim())
    with served_from_a_thread(line) as port:
        async with busmgr.open_bus(port, line.baudrate, packet_timeout=0.15) as bus:
            door = handle_for(bus, sim)
            await door.version()
            timeouts = door.counters.timeouts
            asyncio.get_running_loop().call_later(delay, time.sleep, 0.2)
            await door.led("green")
            # An RHMMF1RW waits only 45 ms for the host's ACK, so there a retry has to do it.
            assert door.counters.timeouts == timeouts or variant.name == "rhmmf1rw"
    assert sim.led == "green"
