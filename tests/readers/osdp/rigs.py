"""Simulated OSDP lines, with handles that hold their readers' keys."""

from contextlib import asynccontextmanager

import pytest

import busmgr
from busmgr.readers.osdp import frames
from busmgr.sim import SimLine, SimOsdp
from tests.support import Rig

KEY_HEX = "8F3A1C5E72B9D0467AE1C8239D54F60B"
KEY = busmgr.ChannelKey(KEY_HEX)
OTHER_KEY = busmgr.ChannelKey("D1074B9A6C33E85F20B7F4418ACD6E92")
BADGE = bytes.fromhex("0606C040")
"""Facility 12, number 3456, in 26 bits."""

plain_and_secure = pytest.mark.parametrize("key", [None, KEY], ids=["plain", "secure"])


def handle(bus, address, key, **options):
    """It keeps all that its channel reports in `reports`."""
    door = busmgr.Osdp(bus, address, key=key, insecure=key is None, **options)
    door.reports = []
    door.driver.channel.listeners.append(door.reports.append)
    return door


def heard(door, kind):
    return [report for report in door.reports if isinstance(report, kind)]


@asynccontextmanager
async def rig(*sims, baudrate=115200, line_echo=None, keypad=False, **bus_options):
    sims = sims or (SimOsdp(1, key=KEY),)
    line = SimLine(*sims, baudrate=baudrate, echo=line_echo)
    async with busmgr.open_bus(line, baudrate, **bus_options) as bus:
        doors = [handle(bus, sim.address, sim.key, keypad=keypad) for sim in sims]
        yield Rig(line, bus, sims, doors)


def site(line, **readers):
    """A manager of one simulated line, given each reader's keys."""
    tables = {name: {"line": "yard", "model": "osdp", **keys} for name, keys in readers.items()}
    config = {"lines": {"yard": {"port": "unused", "baudrate": line.baudrate}}, "readers": tables}
    return busmgr.Manager.from_dict(config, ports={"yard": line})


def parsed(raw):
    return frames.parse(raw)[0]
