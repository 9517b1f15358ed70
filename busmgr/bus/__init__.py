"""Ports, the scheduler, timing, retry and health. Nothing here knows a vendor."""

from busmgr.bus.bus import Bus, open_bus
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Discarded, Done, Exchange, Match, Operation, Repeat, Send, Step
from busmgr.bus.settings import timing

Junk = Discarded  # its name in the first release

__all__ = [
    "Bus",
    "Counters",
    "Discarded",
    "Done",
    "Exchange",
    "Match",
    "Operation",
    "Repeat",
    "Send",
    "Step",
    "open_bus",
    "timing",
]
