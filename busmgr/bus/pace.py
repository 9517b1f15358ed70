"""How long to wait for a reply, where a manual allows far more time than most readers take.

A long wait for all would let a few dead readers blind a line, and a short one would lose the taps
of a slow reader. So the wait is short until a reader shows that it needs more.
"""

import math

_MARGIN = 1.25
# Each dead reader gets one long wait, and half a line of them must be reported within seconds.
_LONGEST_AMONG_THE_DYING = 0.4
# After a short wait in vain, the first answers may be the late one and its echoes.
_QUICK_ANSWERS_TO_BELIEVE = 4


class Pace:
    """One reader's record."""

    __slots__ = ("_long_waits", "_slowest")

    def __init__(self) -> None:
        self._slowest = 0.0
        self._long_waits = 0
        """How many more requests get all the time that the manual allows."""

    def patience(self, neighbours_dying: bool) -> float:
        """The device time to allow, if it is more than the command's usual one."""
        if self._long_waits:
            return (
                max(_LONGEST_AMONG_THE_DYING, _MARGIN * self._slowest)
                if neighbours_dying
                else math.inf
            )
        return 0.0 if neighbours_dying else _MARGIN * self._slowest

    def answered(self, slow_time: float) -> None:
        """`slow_time` is what the reader took if that was unusually long, and otherwise 0."""
        if slow_time:
            self._slowest = max(self._slowest, slow_time)
            self._long_waits = _QUICK_ANSWERS_TO_BELIEVE
        elif self._long_waits:
            self._long_waits -= 1

    def missed(self, misses_in_a_row: int) -> None:
        """The second try gets the long wait. If that fails too, slowness is not the trouble."""
        self._long_waits = _QUICK_ANSWERS_TO_BELIEVE if misses_in_a_row == 1 else 0
