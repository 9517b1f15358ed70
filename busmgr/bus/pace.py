"""How long to wait for a reply, where a manual allows far more time than most readers take.

A long wait for all would let a few dead readers blind a line, and a short one would lose the taps
of a slow reader. So the wait is short until a reader shows that it needs more.
"""

import math

_MARGIN = 1.25
# Enough for most slow readers, and little enough for a lossy line or half a line of dead ones.
LONGER_WAIT = 0.3
_QUICK_ANSWERS_TO_BELIEVE = 2


class Pace:
    """One reader's record. Its times are the device's share of a wait, in seconds."""

    __slots__ = ("_next_wait", "_quick_answers", "_slowest")

    def __init__(self) -> None:
        self._slowest = self._next_wait = 0.0
        self._quick_answers = 0

    def patience(self, neighbours_dying: bool) -> float:
        """The time to allow, if it is more than the command's usual one."""
        if not neighbours_dying:
            return max(self._next_wait, _MARGIN * self._slowest)
        return self._next_wait if self._next_wait < math.inf else 0.0

    def answered(self, slow_time: float, may_be_late: bool) -> None:
        """`slow_time` is what the reader took if that was unusually long, and otherwise 0.

        `may_be_late`: the answer could be one to an earlier request, and only seem quick.
        """
        if slow_time:
            self._slowest = max(self._slowest, slow_time)
            self._next_wait, self._quick_answers = _MARGIN * self._slowest, 0
        elif self._next_wait:
            self._quick_answers += 1
            if self._quick_answers >= _QUICK_ANSWERS_TO_BELIEVE or not may_be_late:
                self._next_wait = 0.0

    def missed(self, misses_in_a_row: int, heard_a_late_reply: bool) -> None:
        """Wait longer twice. If both fail, and nothing comes late, slowness is not the trouble."""
        self._quick_answers = 0
        if misses_in_a_row == 3 or heard_a_late_reply:
            self._next_wait = math.inf
        else:
            self._next_wait = max(LONGER_WAIT, _MARGIN * self._slowest) * (misses_in_a_row == 1)
