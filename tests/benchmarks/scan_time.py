"""How long `scan` takes with no speed given, for one reader at its factory settings.

In virtual time, so it counts every wait and every byte on the wire, and no start-up or CPU time.
"""

from typing import NamedTuple

import busmgr
from busmgr.commissioning.scan import Scan
from busmgr.readers.models import MODELS
from busmgr.readers.probe import Probe
from busmgr.sim import SimLine
from busmgr.sim.models import find_simulator
from tests.support import in_virtual_time, now

SHOWN_WITHIN, DONE_WITHIN = 5, 20


class ScanTime(NamedTuple):
    """Seconds until the reader is shown, and until the scan ends."""

    shown: float
    done: float


async def time_scan(line):
    """The findings, and their `ScanTime`."""
    async with busmgr.open_bus(line, 9600) as bus:
        began = now()
        timed = [(found, now() - began) async for found in Scan(Probe(bus)).findings()]
        return [found for found, _ in timed], ScanTime(timed[0][1], now() - began)


def scan_times():
    """A `ScanTime` for each model's name."""
    times = {}
    for name in MODELS.names():
        (found,), times[name] = in_virtual_time(time_scan(SimLine(find_simulator(name)())))
        assert found.model.model == name
    return times


if __name__ == "__main__":
    for name, (shown, done) in scan_times().items():
        print(f"{name:16} shown after {shown:.1f} s, done after {done:.1f} s")
