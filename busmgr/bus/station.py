"""What a line knows about one of its readers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from busmgr.bus.addressing import Address
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Exchange
from busmgr.bus.health import Health, LateReply
from busmgr.bus.holds import Access


@dataclass(slots=True, eq=False)
class Station:
    name: str
    address: Address
    access: Access
    health: Health
    counters: Counters
    make_fence: Callable[[], Exchange[Any] | None] = lambda: None
    late_reply: LateReply = field(default_factory=LateReply)
    guard_time: float = 0.0
    """The quiet that this reader needs on the line before any request."""
    detached: bool = False
