"""A whole site: its config, continuous polling, and the events that come of it."""

from busmgr.service.events import (
    CardArrived,
    CardLeft,
    Event,
    EventsLost,
    LineDown,
    LineUp,
    ReaderOffline,
    ReaderOnline,
)
from busmgr.service.manager import Manager

__all__ = [
    "CardArrived",
    "CardLeft",
    "Event",
    "EventsLost",
    "LineDown",
    "LineUp",
    "Manager",
    "ReaderOffline",
    "ReaderOnline",
]
