"""Turning a reader's polls into arrivals and departures. It is handed the time, and does no I/O."""

from dataclasses import dataclass

from busmgr.cards import Card
from busmgr.readers.reports import Arrival, Departure

POLLS_TO_LEAVE = 3
# A reader names one card at a time, so the other card in a wallet is missed though it is there.
LONGEST_HIDDEN = 2.0
MOST_CARDS = 16


@dataclass(slots=True)
class _Visit:
    card: Card
    misses: int = 0
    missed_since: float = 0.0


class Presence:
    """The cards at one reader. Only answered polls are fed to it: a failure says nothing.

    Arrivals and departures alternate. A card that has given its place to another is remembered,
    so that it does not arrive again when the reader goes back to it.
    """

    __slots__ = (
        "_announced",
        "_empty_polls",
        "_first_polls",
        "_visits",
        "leave_after",
        "observed_at",
    )

    def __init__(self, leave_after: float = 0.0) -> None:
        self.leave_after = leave_after
        self.observed_at = float("-inf")
        self._visits: list[_Visit] = []
        self._announced: Card | None = None
        self._empty_polls = 0
        self._first_polls = POLLS_TO_LEAVE

    @property
    def card(self) -> Card | None:
        """Of the cards that have not gone, the one seen last."""
        return min(self._visits, key=lambda visit: visit.misses).card if self._visits else None

    def resume(self) -> None:
        """Nobody has been looking, so a card that is found at once may have lain there for long."""
        self._first_polls = POLLS_TO_LEAVE

    def observe(self, seen: Card | None, now: float) -> list[Arrival | Departure]:
        """What to report after a poll that found `seen`."""
        already_present, self.observed_at = self._first_polls > 0, now
        if seen is None and not self._visits:  # nearly every poll
            self._first_polls = 0
            return []
        if seen is None:
            self._empty_polls, self._first_polls = self._empty_polls + 1, 0
        else:
            self._empty_polls, self._first_polls = 0, max(0, self._first_polls - 1)
        newcomer = seen
        for visit in self._visits.copy():
            if visit.card.could_be(seen):
                visit.misses, newcomer = 0, None
            elif self._has_gone(visit, now):
                self._visits.remove(visit)
        changes: list[Arrival | Departure] = []
        if self._announced is not None and (newcomer is not None or not self._visits):
            changes.append(Departure(self._announced))
            self._announced = None
        if newcomer is not None:
            self._visits = [*self._visits[1 - MOST_CARDS :], _Visit(newcomer)]
            self._announced = newcomer
            changes.append(Arrival(newcomer, already_present))
        return changes

    def _has_gone(self, visit: _Visit, now: float) -> bool:
        if not visit.misses:
            visit.missed_since = now
        visit.misses += 1
        maybe_hidden = self._empty_polls < POLLS_TO_LEAVE
        patience = max(self.leave_after, LONGEST_HIDDEN if maybe_hidden else 0.0)
        return visit.misses >= POLLS_TO_LEAVE and now - visit.missed_since >= patience
