"""An LED or an output with a timer of its own."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

S = TypeVar("S")


class Timed(Generic[S]):
    """A lasting state, and a temporary one that hides it while the timer runs."""

    def __init__(self, state: S, show: Callable[[S], None]) -> None:
        self._lasting, self._show = state, show
        self._timer: asyncio.TimerHandle | None = None

    def set(self, state: S) -> None:
        """A timer that is running is left to finish."""
        self._lasting = state
        if self._timer is None:
            self._show(state)

    def set_for(self, state: S, seconds: float) -> None:
        """The lasting state comes back afterwards."""
        self.stop_timer()
        self._timer = asyncio.get_running_loop().call_later(seconds, self.stop_timer)
        self._show(state)

    def stop_timer(self) -> None:
        """Go back to the lasting state now."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._show(self._lasting)
