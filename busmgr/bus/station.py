"""What a line knows about one of its readers."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

from busmgr.bus.addressing import Address
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Exchange
from busmgr.bus.health import Health, LateReply
from busmgr.bus.holds import Access
from busmgr.bus.pace import Pace


@dataclass(slots=True, eq=False)
class Station:
    name: str
    address: Address
    access: Access
    health: Health
    counters: Counters
    make_fence: Callable[[], Exchange[Any] | None] = lambda: None
    late_reply: LateReply = field(default_factory=LateReply)
    pace: Pace = field(default_factory=Pace)
    guard_time: float = 0.0
    """The quiet that this reader needs on the line before any request."""
    wind_down: Callable[[], Coroutine[Any, Any, None]] | None = None
    """Sends what must be sent before the host lets go, such as the end of a timed unlock."""
    detached: bool = False
    parting: asyncio.Task[None] | None = None
    """The task that winds a detached reader down, which alone may still talk to it."""
