"""What every layout is read into: bytes, with what the tool knew about them."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Literal, NamedTuple

from busmgr.commissioning.captures.piece import Piece

Direction = Literal["sent", "received"]
"""As the capturing program saw it, which need not be as the controller did."""

MOST_BYTES = 4 * 2**20
"""The most that a capture may stand for, however briefly it is written."""
MISSING = "missing from the capture"


class Time(NamedTuple):
    text: str
    seconds: float
    """From any origin, so only differences mean anything."""


@dataclass(frozen=True, slots=True)
class Chunk:
    """One read, one write or one line of text. Frames may span chunks."""

    data: bytes = field(repr=False)
    line: int | None = None
    direction: Direction | None = None
    time: Time | None = None
    source: str | None = None
    withheld: Piece | None = None
    """In place of `data`: all that the capture says of bytes that it hides or lacks."""


def missing(size: int) -> Piece:
    return Piece(0, size, "unknown", None, problem=MISSING)


def where(lines: Sequence[int | None]) -> str:
    """For a remark about some lines."""
    others = len(set(lines)) - 1
    return f"on line {lines[0]}" + (f" and {others} more" if others else "")


@dataclass(frozen=True, slots=True)
class Capture:
    """One way to read a file."""

    layout: str
    chunks: Sequence[Chunk]
    remarks: Sequence[str] = ()
    if_bytes_are_missing: str = "copy all that the tool wrote"
    is_guess: bool = False
    """Whether only frames in it would show that this is the right way."""


class LayoutError(ValueError):
    """It gives a place but never the text there, which may be a key."""

    def __init__(self, line: int, problem: str, column: int | None = None) -> None:
        place = f"line {line}" if column is None else f"line {line}, column {column}"
        super().__init__(f"{place}: {problem}")
        self.line, self.column = line, column


class Stream:
    """Chunks that follow each other in one direction, and how far they have been decoded."""

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        self.data = b"".join(chunk.data for chunk in chunks)
        self.position = 0
        self._chunks = chunks
        self._starts = [0, *accumulate(len(chunk.data) for chunk in chunks)]

    def chunk_at(self, offset: int) -> Chunk:
        """The one that holds this byte."""
        return self._chunks[bisect_right(self._starts, offset) - 1]

    def rest(self) -> list[Chunk]:
        """What has not been decoded."""
        return [
            replace(chunk, data=chunk.data[max(0, self.position - start) :])
            for chunk, start in zip(self._chunks, self._starts, strict=False)
            if start + len(chunk.data) > self.position
        ]

    def is_one_chunk(self, start: int, end: int) -> bool:
        """Whether these bytes came together, and with no others."""
        index = bisect_right(self._starts, start) - 1
        return self._starts[index : index + 2] == [start, end]
