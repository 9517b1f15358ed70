"""One loop timer for a deadline that moves hundreds of times a second."""

import asyncio
import math
import time
from collections.abc import Callable

TICK = 1e-6
"""Times closer than this are the same time, whatever rounding did to them."""


def clock_of(loop: asyncio.AbstractEventLoop) -> Callable[[], float]:
    """The loop's own clock, which may be virtual, unless it is uvloop's, which is coarse."""
    return loop.time if isinstance(loop, asyncio.BaseEventLoop) else time.monotonic


class Alarm:
    """Rings no later than asked, and often earlier: the callback must look at the clock.

    Leaving an earlier timer running is cheaper than replacing it for every exchange.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> None:
        self._loop = loop
        self._clock = clock_of(loop)
        self._callback = callback
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf

    def ring_by(self, due: float) -> None:
        if due < self._due:
            self.cancel()
            self._due = due
            self._timer = self._loop.call_later(due - self._clock(), self._ring)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._due = None, math.inf

    def _ring(self) -> None:
        self._timer, self._due = None, math.inf
        self._callback()
