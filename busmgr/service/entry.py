"""An event on its way through the daemon."""

from dataclasses import dataclass
from typing import NamedTuple

from busmgr.service.events import Event


@dataclass(slots=True)
class Entry:
    event: Event
    seen_at: float
    """On the loop's monotonic clock: the event's own time jumps when the clock is set."""
    stored: bool = False


class Record(NamedTuple):
    """An event as it is stored and published."""

    id: str
    json: str

    @classmethod
    def of(cls, event: Event) -> "Record":
        return cls(event.id, event.to_json())
