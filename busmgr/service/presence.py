"""Turning a reader's polls into arrivals and departures. No I/O, and no clock."""

from busmgr.cards import Card
from busmgr.service.events import CardArrived, CardEvent, CardLeft

EMPTY_POLLS_TO_LEAVE = 3

Change = tuple[type[CardEvent], Card]


class Presence:
    """The card at one reader. Only answered polls are fed to it: a failure says nothing."""

    __slots__ = ("_empty_polls", "card")

    def __init__(self) -> None:
        self.card: Card | None = None
        self._empty_polls = 0

    def observe(self, seen: Card | None) -> tuple[Change, ...]:
        """What to report after a poll that found `seen`."""
        known = self.card
        if seen == known:
            self._empty_polls = 0
            return ()
        if seen is None and self._empty_polls + 1 < EMPTY_POLLS_TO_LEAVE:
            self._empty_polls += 1
            return ()
        self.card, self._empty_polls = seen, 0
        departure = () if known is None else ((CardLeft, known),)
        arrival = () if seen is None else ((CardArrived, seen),)
        return departure + arrival
