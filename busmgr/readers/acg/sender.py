"""Deciding whether a card that was heard of is at this reader. No reply names its sender."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from busmgr.cards import Card
from busmgr.readers.acg.command import AcgCommand

_MOST_DOUBTS = 8
_DOUBT_LASTS = 10.0


class Identity(NamedTuple):
    """A question that one station alone answers with its own ID."""

    station: int
    command: AcgCommand[int]
    arguments: bytes = b""


class Doubts:
    """The cards that were lately named amid frames that nobody here had asked for."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._cards: deque[tuple[Card, float]] = deque(maxlen=_MOST_DOUBTS)

    def add(self, card: Card) -> None:
        self._cards.append((card, self._clock() + _DOUBT_LASTS))

    def count(self, card: Card | None = None) -> int:
        """How often that has happened to this card, or to any."""
        now = self._clock()
        return sum(
            now < until and (card is None or card.could_be(doubted))
            for doubted, until in self._cards
        )
