"""Simulated lines under a `Manager`."""

import asyncio
from contextlib import asynccontextmanager

from busmgr import Manager
from busmgr.service.config import SiteConfig


def config_for(lines, separator, **reader_keys):
    """From lines by name. Each reader is named after its line and its place on it."""
    return {
        "lines": {name: {"port": name, "baudrate": line.baudrate} for name, line in lines.items()},
        "readers": {
            f"{name}{separator}{number}": {
                "line": name,
                "model": sim.handle.model,
                "address": sim.address if sim.handle.addresses else None,
                **reader_keys,
            }
            for name, line in lines.items()
            for number, sim in enumerate(line.readers, 1)
        },
    }


def manager_for(lines, *, ports=None, trace=False):
    """Its readers are a-1, a-2, b-1."""
    named = {line.name: line for line in lines}
    config = SiteConfig.model_validate(config_for(named, "-"))
    return Manager(config, ports=ports or named, trace=trace)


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
