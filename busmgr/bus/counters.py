"""What a line and its readers have been through."""

from dataclasses import dataclass, field, fields
from typing import ClassVar


@dataclass(slots=True)
class Counters:
    """Running totals, which only grow."""

    LATENCY_BOUNDS: ClassVar = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, float("inf"))

    exchanges: int = 0
    """Attempts put on the wire, answered or not."""
    timeouts: int = 0
    byte_timeouts: int = 0
    retries: int = 0
    refusals: int = 0
    bad_frames: int = 0
    stray_frames: int = 0
    noise_bytes: int = 0
    busy_seconds: float = 0.0
    """Time for which an exchange had the line."""
    latency_seconds: float = 0.0
    """The part of `busy_seconds` that ended in an answer."""
    latency_counts: list[int] = field(default_factory=lambda: [0] * len(Counters.LATENCY_BOUNDS))
    """Answers by the first of `LATENCY_BOUNDS` that they came within."""

    def __add__(self, other: "Counters") -> "Counters":
        totals = {
            item.name: getattr(self, item.name) + getattr(other, item.name) for item in fields(self)
        }
        pairs = zip(self.latency_counts, other.latency_counts, strict=True)
        totals["latency_counts"] = [mine + theirs for mine, theirs in pairs]
        return Counters(**totals)
