"""What a line knows about one of its readers."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from busmgr.bus.addressing import Address
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Exchange
from busmgr.bus.health import Health, LateReply
from busmgr.bus.holds import Access
from busmgr.bus.pace import Pace
from busmgr.bus.settings import Timing


class KeepAlive(NamedTuple):
    """What to send to a reader that has not been heard for `after` seconds."""

    after: float
    make_exchange: Callable[[], Exchange[Any]]
    timing: Timing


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
    keep_alive: KeepAlive | None = None
    guard_time: float = 0.0
    """The quiet that this reader needs on the line before any request."""
    wind_down: Callable[[], Coroutine[Any, Any, None]] | None = None
    """Sends what must be sent before the host lets go, such as the end of a timed unlock."""
    detached: bool = False
    parting: asyncio.Task[None] | None = None
    """The task that winds a detached reader down, which alone may still talk to it."""
