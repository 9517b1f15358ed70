"""Which key to try next in each sector. It does no I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from busmgr.cards import KeyKind
from busmgr.commissioning.keys import KeyList

Place = tuple[int, KeyKind]
"""A sector, and which of its two keys."""


class KeySearch:
    """First the key that a dump had in that place, then those that fit elsewhere, then the list."""

    def __init__(self, keys: KeyList) -> None:
        self.keys = keys
        self.passed: Counter[Place] = Counter()
        """How many keys from the top of the list are known not to fit."""
        self.found = 0
        """How many different keys have fitted."""
        self._places = dict(keys.places)
        self._fitting: list[bytes] = []
        self._failed: defaultdict[Place, set[bytes]] = defaultdict(set)
        self._failures, self._seconds = 0, 0.0

    def suggest(self, keys: Iterable[tuple[int, KeyKind, bytes]]) -> None:
        """Try each of these first in its own place."""
        self._places |= {(sector, kind): secret for sector, kind, secret in keys}

    def next_key(self, place: Place, depth: int) -> bytes | None:
        """One not yet tried there, going no further down the list than `depth`."""
        failed, listed = self._failed[place], self.keys.secrets
        for secret in self._places.get(place), *self._fitting:
            if secret is not None and secret not in failed:
                return secret
        while (number := self.passed[place]) < min(depth, len(listed)):
            if listed[number] not in failed:
                return listed[number]
            self.passed[place] += 1
        return None

    def fitted(self, secret: bytes) -> None:
        """Cards tend to reuse their keys, so this one goes to the front."""
        self._fitting = [*dict.fromkeys([secret, *self._fitting])]
        self.found = len(self._fitting)

    def failed(self, place: Place, secret: bytes, seconds: float) -> None:
        """Note a key that did not fit, and how long it took to learn that."""
        self._failed[place].add(secret)
        self._failures, self._seconds = self._failures + 1, self._seconds + seconds

    def left(self, place: Place) -> int:
        """How many listed keys are still to be tried there."""
        return len(self.keys.secrets) - self.passed[place]

    def seconds_left(self, places: Iterable[Place]) -> float:
        """How long it will take, at the pace so far, if no key fits any of them."""
        return sum(map(self.left, places)) * self._seconds / max(self._failures, 1)
