"""What the simulated reader says, and how each mode puts it on the wire."""

from collections.abc import Callable
from typing import NamedTuple

from busmgr.readers.acg import Status, frames


class Reply(NamedTuple):
    """Letters, then bytes that ASCII mode spells in hex."""

    letters: bytes = b""
    data: bytes = b""
    failed: bool = False

    def line(self) -> bytes:
        return self.letters + self.data.hex().upper().encode() + b"\r\n"

    def frame(self, version: int) -> bytes:
        form = frames.LEADING_LETTER if self.data else frames.ALL_LETTERS
        flags = bytes([form * bool(self.letters) | self.failed]) if version == 2 else b""
        return frames.encode(frames.MASTER, flags + self.letters + self.data)


class RefusalError(Exception):
    def __init__(self, status: Status) -> None:
        self.reply = Reply(bytes([status]), failed=True)


Outcome = Reply | bytes | list[Reply]
Handlers = dict[bytes, tuple[str, Callable[..., Outcome]]]
"""Each command's arguments as a `struct` format, where * is "the rest", and its handler."""


def within(value: int, allowed: range) -> int:
    if value not in allowed:
        raise RefusalError(Status.OUT_OF_RANGE)
    return value
