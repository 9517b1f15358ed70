"""Whether a reader is answering, and whether its next answer can be trusted."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Exchange, Match, Repeat

# With one reply in 20 lost at random, six in a row happens once in 64 million exchanges.
MISSES_TO_OFFLINE = 6
# No reply is expected later than this, which frees a reader that will not answer its fence.
LATEST_REPLY = 5.0


class Health:
    """One reader's record. It is handed the time, and does no I/O."""

    def __init__(self, on_change: Callable[[bool], None]) -> None:
        self.counters = Counters()
        self.online: bool | None = None
        """None until the reader has either answered or been given up on."""
        self.reason: str | None = None
        """Why it went offline, unless by silence."""
        self.generation = 0
        """Changes whenever the reader may have lost its volatile state."""
        self.misses = 0
        """How many replies in a row have not come."""
        self._on_change = on_change

    def answered(self, latency: float) -> None:
        counters = self.counters
        counters.latency_seconds += latency
        counters.latency_counts[bisect_left(Counters.LATENCY_BOUNDS, latency)] += 1
        self.misses = 0
        if not self.online:
            self.online, self.reason = True, None
            self._on_change(True)

    def missed(self) -> None:
        self.counters.timeouts += 1
        self.misses += 1
        if self.misses >= MISSES_TO_OFFLINE:
            self.give_up()

    def give_up(self, reason: str | None = None) -> None:
        if self.online is not False:
            self.online, self.reason = False, reason
            self.generation += 1
            self._on_change(False)


class LateReply:
    """Whether a reader may yet answer a request that has been given up on."""

    __slots__ = ("_unanswered", "until")

    def __init__(self) -> None:
        self.until = 0.0
        """Until when it may turn up."""
        self._unanswered: tuple[str, bytes] | None = None

    def expect(self, exchange: Exchange[Any], earlier_misses: int, now: float) -> None:
        if exchange.match is not Match.REQUEST:
            self._unanswered = (exchange.operation.name, exchange.arguments)
        elif earlier_misses + 1 >= MISSES_TO_OFFLINE:
            self._unanswered = None  # with so many outstanding, a short sequence number may wrap
        else:
            return
        self.until = now + LATEST_REPLY

    def renew(self, now: float) -> None:
        """Start the wait afresh, unless a fence has ended it."""
        if self.until:
            self.until = now + LATEST_REPLY

    def would_answer(self, exchange: Exchange[Any]) -> bool:
        """Whether the late reply, should it come, would be a true answer to this too."""
        operation = exchange.operation
        same = self._unanswered == (operation.name, exchange.arguments)
        return same and operation.repeat is not Repeat.NEVER

    def rule_out(self) -> None:
        """A reader answers in order, so nothing from before a fence is still to come."""
        self._unanswered = None
        self.until = 0.0
