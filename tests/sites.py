"""Simulated lines under a `Manager`."""

import asyncio
from contextlib import asynccontextmanager

from busmgr import Manager
from busmgr.service.config import SiteConfig


def manager_for(lines, *, ports=None, trace=False):
    """Each reader is named after its line and its place on it: a-1, a-2, b-1."""
    config = {
        "lines": {line.name: {"port": line.name, "baudrate": line.baudrate} for line in lines},
        "readers": {
            f"{line.name}-{number}": {
                "line": line.name,
                "model": sim.handle.model,
                "address": sim.address if sim.handle.addresses else None,
            }
            for line in lines
            for number, sim in enumerate(line.readers, 1)
        },
    }
    ports = ports or {line.name: line for line in lines}
    return Manager(SiteConfig.model_validate(config), ports=ports, trace=trace)


@asynccontextmanager
async def managed(*lines, ports=None):
    """A running manager, and a list that its events are added to."""

    async def collect():
        async for event in manager.events():
            events.append(event)

    events = []
    async with manager_for(lines, ports=ports) as manager:
        collecting = asyncio.create_task(collect())
        yield manager, events
    await collecting
