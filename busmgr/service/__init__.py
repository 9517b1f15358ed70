"""A whole site: its config, continuous polling, and the events that come of it."""

from busmgr.service.events import (
    CardArrived,
    CardLeft,
    Event,
    EventsLost,
    InputChanged,
    KeysEntered,
    LineDown,
    LineUp,
    OutputChanged,
    ReaderOffline,
    ReaderOnline,
    TamperChanged,
)
from busmgr.service.manager import Manager

__all__ = [
    "CardArrived",
    "CardLeft",
    "Event",
    "EventsLost",
    "InputChanged",
    "KeysEntered",
    "LineDown",
    "LineUp",
    "Manager",
    "OutputChanged",
    "ReaderOffline",
    "ReaderOnline",
    "TamperChanged",
]
