"""The time of day, for a decision that cannot be undone."""

import math
import time
from datetime import UTC, datetime

_JUMP = 3600.0
_TIME_TO_PUT_RIGHT = 24 * 3600.0


class WallClock:
    """Watches the wall clock against the monotonic one, which nobody can set."""

    def __init__(self) -> None:
        self._offset = datetime.now(UTC).timestamp() - time.monotonic()
        self._doubted_until = -math.inf

    def steady_time(self) -> datetime | None:
        """The time now, or None for a day after it has jumped by more than an hour."""
        now, elapsed = datetime.now(UTC), time.monotonic()
        earlier, self._offset = self._offset, now.timestamp() - elapsed
        if abs(self._offset - earlier) > _JUMP:
            self._doubted_until = elapsed + _TIME_TO_PUT_RIGHT
        return None if elapsed < self._doubted_until else now
