"""Ports, the scheduler, timing, retry and health. Nothing here knows a vendor."""

from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Done, Exchange, Junk, Match, Operation, Repeat, Send, Step
from busmgr.bus.line import Bus, open_bus
from busmgr.bus.settings import timing

__all__ = [
    "Bus",
    "Counters",
    "Done",
    "Exchange",
    "Junk",
    "Match",
    "Operation",
    "Repeat",
    "Send",
    "Step",
    "open_bus",
    "timing",
]
