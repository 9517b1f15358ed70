"""Which reader must be addressed now, lest it forget its host. It is handed the time."""

import math

from busmgr.bus.station import Station

_TRY_AGAIN_AFTER = 1.0
_IN_A_ROW = 8


class KeepAlives:
    """These go ahead of the whole queue and through any hold, to readers that are online."""

    def __init__(self) -> None:
        self.wake_at = math.inf
        """No later than the first is due."""
        self._due: dict[Station, float] = {}
        self._in_a_row = 0
        self._next_second_try = -math.inf

    def put_off(self, station: Station, until: float) -> None:
        self._due[station] = until
        self.wake_at = min(self.wake_at, until)

    def pop(self, now: float) -> Station | None:
        """The most overdue. After a run of them it is None once, so that nobody else starves."""
        if now < self.wake_at - 1e-6 or self._in_a_row >= _IN_A_ROW:
            self._in_a_row = 0
            return None
        self._due = {
            # Those that have missed a reply take turns, or a few dying ones would fill the line.
            each: max(at, self._next_second_try) if each.health.misses else at
            for each, at in self._due.items()
            if each.health.online and not each.detached
        }
        self.wake_at = min(self._due.values(), default=math.inf)
        if now < self.wake_at - 1e-6:
            self._in_a_row = 0
            return None
        station = min(self._due, key=lambda each: (self._due[each], each.health.misses))
        self._due[station] = now + _TRY_AGAIN_AFTER
        if station.health.misses:
            self._next_second_try = now + _TRY_AGAIN_AFTER
        self._in_a_row += 1
        return station
