"""Door contacts and exit buttons under a manager."""

import asyncio
from contextlib import asynccontextmanager

import pytest

import busmgr
from busmgr.sim import MifareClassic, SimLine, SimRfidM1
from tests.sites import config_for
from tests.support import KEY

pytestmark = pytest.mark.looptime

FIRST_STATES = [("door", 1, False), ("exit", 2, False)]


@asynccontextmanager
async def watched(readers=1, **keys):
    """The first reader's simulator and handle, and afterwards its changes."""
    lines, changes = {"a": SimLine(*map(SimRfidM1, range(1, readers + 1)))}, []
    async with busmgr.Manager.from_dict(config_for(lines, "", **keys), ports=lines) as site:
        await asyncio.sleep(2)
        yield lines["a"].readers[0], site.readers["a1"], changes
        await asyncio.sleep(1)
    async for event in site.events():
        if isinstance(event, busmgr.InputChanged) and event.reader == "a1":
            changes.append((event.name, event.input, event.active))


async def press(sim, number, seconds):
    sim.inputs[number] = True
    await asyncio.sleep(seconds)
    sim.inputs[number] = False


@pytest.mark.parametrize(("readers", "seconds"), [(1, 0.15), (32, 0.4)])
async def test_the_first_states_are_reported_and_then_each_press(readers, seconds):
    async with watched(readers, inputs={"door": 1, "exit": 2}) as (sim, _, changes):
        for _ in range(3):
            await asyncio.gather(press(sim, 2, seconds), press(sim, 5, seconds))
            await asyncio.sleep(0.513)
    assert changes == FIRST_STATES + [("exit", 2, True), ("exit", 2, False)] * 3


async def test_a_glitch_is_no_change():
    async with watched(inputs={"door": 1, "exit": 2}) as (sim, _, changes):
        for _ in range(50):
            await press(sim, 1, 0.04)
            await asyncio.sleep(0.213)
    assert changes == FIRST_STATES


async def test_the_exit_button_works_during_a_session():
    async with watched(inputs={"door": 1, "exit": 2}) as (sim, door, changes):
        sim.present(MifareClassic("1EA68671"))
        async with door.mifare(KEY):
            await press(sim, 2, 0.2)
            await asyncio.sleep(1)
    assert changes == [*FIRST_STATES, ("exit", 2, True), ("exit", 2, False)]


async def test_a_change_during_an_outage_is_reported_on_the_readers_return():
    async with watched(inputs={"door": 1, "exit": 2}) as (sim, _, changes):
        sim.power_off()
        await asyncio.sleep(5)
        sim.power_on()
        sim.inputs[1] = True
        await asyncio.sleep(6)
    assert changes == [*FIRST_STATES, ("door", 1, True)]


async def test_a_config_that_names_no_inputs_gets_no_events_and_sends_nothing_for_them():
    async with watched() as (sim, door, changes):
        await press(sim, 1, 1)
        assert "GetPort" not in sim.commands
        sim.inputs[3] = True
        assert await door.inputs() == (False, False, False, True, False, False, False, False)
    assert changes == []
