"""The records of OUT and LED."""

import struct

from busmgr.readers import fields
from busmgr.readers.osdp.commands import COLOURS, MOST_TICKS, TICK, Action, ticks

_colour = fields.choice("colour", {name: code for code, name in enumerate(COLOURS)})
_CANCEL_TIMER = b"\x01" + bytes(6)
_DARK = b"\x01\x01\x00\x00\x00"


def timer(seconds: float) -> int | None:
    """The nearest count of ticks, or None if a reader's timer does not go that far."""
    count = max(1, round(seconds / TICK))
    return count if count <= MOST_TICKS else None


def output(number: int, action: Action, count: int = 0) -> bytes:
    return struct.pack("<BBH", number, action, count)


def pattern(colour: str, other: str | None = None, on: float = TICK, off: float = 0) -> bytes:
    """Two colours in turn, each for its seconds, or one steadily."""
    times = ticks("on", 1)(on) + ticks("off")(off)
    return times + _colour(colour) + _colour(colour if other is None else other)


def led(shown: bytes, count: int | None = None, number: int = 0) -> bytes:
    """Show a pattern for good, or for `count` ticks and then nothing."""
    which = b"\0" + fields.byte("the LED's number")(number)
    if count is None:
        return which + _CANCEL_TIMER + b"\x01" + shown
    return which + b"\x02" + shown + count.to_bytes(2, "little") + _DARK
