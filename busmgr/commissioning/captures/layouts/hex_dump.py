"""Rows that begin with an offset: hexdump, od, xxd, nc, ncat, Wireshark and their like."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

from busmgr.commissioning.captures.capture import (
    MOST_BYTES,
    Capture,
    Chunk,
    Direction,
    LayoutError,
    missing,
)
from busmgr.commissioning.captures.layouts import labels, text

_ROW = re.compile(
    r"(?P<indent>\s*+)(?:(?P<arrow>[<>]) )?\[?(?:0x)?(?P<offset>[0-9a-f]{4,16})h?\]?"
    r"(?P<colon>:(?=\s))?(?:\s++(?P<rest>.*))?$",
    re.I,
)
_COLUMN_NUMBERS = re.compile(r"00 01 02 03 04 05 06 07 +08 09 0A 0B 0C 0D 0E 0F|^[\s-]*+$", re.I)
_PACKET = re.compile(r"\d\d:\d\d:\d\d\.\d++ (?:\S++ ++\S++ ++)?IP6? ")
_SAMPLE_ROWS = 8


class _Notation(NamedTuple):
    name: str
    cell: str
    """A pattern for one number."""
    value: Callable[[str], bytes]

    def read(self, numbers: str) -> bytes | None:
        cells = numbers.split()
        if cells and all(re.fullmatch(self.cell, cell) for cell in cells):
            with suppress(OverflowError):
                return b"".join(map(self.value, cells))
        return None


def _number(base: int, size: int, cell: str) -> bytes:
    return int(cell, base).to_bytes(size, "little", signed=cell.startswith("-"))


def _hex(order: Literal[1, -1], cell: str) -> bytes:
    return bytes.fromhex(cell)[::order]


def _character(cell: str) -> bytes:
    return (
        _number(8, 1, cell)
        if len(cell) == 3
        else text.unescape(cell)
        if cell[1:]
        else cell.encode()
    )


_HEX = "(?:[0-9a-fA-F]{2}){1,32}"
_CHARACTERS = _Notation("characters", r"[!-~]|\\[0abtnvfr]|[0-3][0-7]{2}", _character)
_NOTATIONS = (
    _Notation("hex", _HEX, partial(_hex, 1)),
    _Notation("hex words, low byte first", "(?:[0-9a-fA-F]{2}){1,8}", partial(_hex, -1)),
    _Notation("octal words", "[01][0-7]{5}", partial(_number, 8, 2)),
    _Notation("octal", "[0-3][0-7]{2}", partial(_number, 8, 1)),
    _Notation("decimal", r"-?\d{1,3}", partial(_number, 10, 1)),
    _Notation("decimal words", r"-?\d{1,5}", partial(_number, 10, 2)),
    _Notation("binary", "[01]{8}", partial(_number, 2, 1)),
    _CHARACTERS,
)


@dataclass(frozen=True, slots=True)
class _Row:
    offset: str
    chunk: Chunk
    follows_star: bool


def has_offsets(lines: text.Lines) -> bool:
    """Whether rows begin with a number that counts their bytes, and so is no data."""
    rows = [row for _, line in lines if (row := _ROW.match(line)) and row["rest"]]
    for row, after in pairwise([*rows[:_SAMPLE_ROWS], None]):
        assert row is not None
        offset, first = row["offset"], row["rest"].split()[0]
        if row["colon"]:
            return True
        if len(offset) == len(first):
            continue
        if not offset.strip("0") or (after and _is_step(offset, after["offset"], row["rest"])):
            return True
        if len(offset) % 2 == 0 and row["rest"].rstrip().endswith(("|", "<")):
            return True
    return False


def _is_step(offset: str, following: str, rest: str) -> bool:
    sizes = {len(data) for each in _NOTATIONS if (data := _row_bytes(rest, each))}
    return len(offset) == len(following) and any(
        int(following, base) - int(offset, base) in sizes for base in _bases([offset, following])
    )


def _bases(offsets: list[str]) -> list[int]:
    highest = max("".join(offsets).lower(), default="0")
    return [base for base in (16, 8, 10) if int(highest, 16) < base]


def readings(lines: text.Lines) -> Iterator[Capture | ValueError]:
    """One for each notation that fits every row. Those whose offsets add up come first."""
    for number, line in lines:
        if _PACKET.match(line):
            problem = "tcpdump shows packets with their headers; in Wireshark use Follow TCP Stream"
            raise LayoutError(number, problem)
    doubtful: list[Capture] = []
    errors: list[LayoutError] = []
    for notation in _likeliest_first(lines):
        try:
            rows, remarks = _rows(lines, notation)
            for base in _bases([row.offset for row in rows]):
                chunks = _joined(rows, base)
                capture = Capture(f"a dump in {notation.name}", chunks, remarks)
                if any(chunk.withheld for chunk in chunks):
                    doubtful.append(capture)
                else:
                    yield capture
        except LayoutError as error:
            errors.append(error)
    yield from map(_with_true_gaps, sorted(doubtful, key=lambda each: len(each.chunks)))
    yield from sorted(errors, key=lambda error: -error.line)[:1]


def _with_true_gaps(capture: Capture) -> Capture:
    """Numbers that never add up are no offsets, but times or a count of lines."""
    rows = [chunk for chunk in capture.chunks if chunk.data]
    if len(rows) > 2 and len(capture.chunks) >= 2 * len(rows) - 1:
        remark = "The number before each row is no offset, and was passed over."
        return replace(capture, chunks=rows, remarks=[*capture.remarks, remark])
    chunks = [chunk for chunk in capture.chunks if not chunk.withheld or chunk.withheld.size]
    return replace(capture, chunks=chunks)


def guesses(lines: text.Lines) -> Iterator[Capture]:
    """For a dump with no offsets, as from `od -An`, or with too few rows to show that it has."""
    for notation in _NOTATIONS:
        chunks = []
        for number, line in lines:
            if (data := _row_bytes(line, notation)) is None:
                break
            chunks.append(Chunk(data, number))
        else:
            yield Capture(f"a dump in {notation.name}", chunks, is_guess=True)
    for reading in readings(lines) if any(_ROW.match(line) for _, line in lines) else ():
        if isinstance(reading, Capture):
            yield replace(reading, is_guess=True)


def _likeliest_first(lines: text.Lines) -> list[_Notation]:
    """Of the tools that print hex in words, only xxd puts a colon after the offset."""
    rows = (row for _, line in lines if (row := _ROW.match(line)) and row["rest"])
    as_written, low_first, *others = _NOTATIONS
    if (row := next(rows, None)) is None or len(row["rest"].split()[0]) == 2:
        return [as_written, *others]
    return [as_written, low_first, *others] if row["colon"] else [low_first, as_written, *others]


def _row_bytes(rest: str, notation: _Notation) -> bytes | None:
    if notation is _CHARACTERS:  # in columns four wide, where a space stands for itself
        first, _, others = rest.strip("\t").lstrip().partition(" ")
        cells = (f" {others}"[at : at + 4] for at in range(0, len(others) - 2, 4))
        return notation.read(" ".join([first, *(cell.strip() or "040" for cell in cells)]))
    found = None
    for numbers, column in text.splits(re.sub(r"(?<=\s\w\w)-(?=\w\w\s)", " ", rest, count=1)):
        if (data := notation.read(numbers)) is None:
            break
        if text.shows(column, data):
            return data
        found = data if len(column) <= len(data) + 4 else None
    return found


def _rows(lines: text.Lines, notation: _Notation) -> tuple[list[_Row], list[str]]:
    """Between rows there may be headings, which can give a direction and a time."""
    rows: list[_Row] = []
    heading, star, others = Chunk(b""), False, []
    indents = {found["indent"] for _, line in lines if (found := _ROW.match(line))}
    for number, line in lines:
        if line.strip() == "*":
            star = True
        elif row := _ROW.match(line):
            data = _row_bytes(row["rest"], notation) if row["rest"] else b""
            if data is None:
                raise LayoutError(number, "this row of the dump cannot be read; mend it")
            direction: Direction | None = heading.direction
            if row["arrow"] or indents == {"", "    "}:  # Wireshark indents the far end's rows
                direction = "received" if row["arrow"] == "<" or row["indent"] else "sent"
            rows.append(_Row(row["offset"], Chunk(data, number, direction, heading.time), star))
            star = False
        elif not _COLUMN_NUMBERS.search(line):
            heading = labels.heading(line)
            if not (heading.direction or heading.time):
                others.append(number)
    if star:
        raise LayoutError(lines[-1][0], "* repeats a row up to the next offset, and none follows")
    return rows, text.passed_over(others, "a row of the dump")


def _joined(rows: list[_Row], base: int) -> list[Chunk]:
    """The rows' bytes, with those that `*` stands for, and without a last word's padding."""
    chunks: list[Chunk] = []
    ends: dict[Direction | None, int] = {}
    repeated = 0
    for row in rows:
        chunk, offset = row.chunk, int(row.offset, base)
        gap = offset - ends.get(chunk.direction, offset) if offset else 0
        before = chunks[-1].data if chunks else b""
        if row.follows_star and before and gap > 0:
            if (repeated := repeated + gap) > MOST_BYTES:
                raise LayoutError(
                    chunk.line or 0, "the dump stands for over 4 MiB; give it in parts"
                )
            chunks.append(replace(chunks[-1], data=(before * (gap // len(before) + 1))[:gap]))
        elif -len(before) < gap < 0 and not (chunk.data or before[gap:].strip(b"\0 ")):
            chunks[-1] = replace(chunks[-1], data=before[:gap])
        elif gap:
            # An offset that goes back is another dump's, or else this is not their base.
            chunks.append(replace(chunk, data=b"", withheld=missing(max(gap, 0))))
        if chunk.data:
            chunks.append(chunk)
        ends[chunk.direction] = offset + len(chunk.data)
    return chunks
