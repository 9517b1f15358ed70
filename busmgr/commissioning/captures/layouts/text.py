"""What the layouts share: lines, times, and rows of hex with a column of text beside them."""

import re
from contextlib import suppress
from datetime import date
from itertools import takewhile

from busmgr.commissioning.captures.capture import Chunk, LayoutError, Time, missing, where

Lines = list[tuple[int, str]]

_COLOUR = re.compile(r"\x1b\[[0-9;]*+[A-Za-z]")
# What mail, chat and word processors make of spaces and quotes.
_TYPOGRAPHY = str.maketrans(
    {0xA0: " ", 0x202F: " ", 0x200B: "", 0xFEFF: "", 0x1A: ""}
    | dict.fromkeys([0x2018, 0x2019], "'")
    | dict.fromkeys([0x201C, 0x201D], '"')
)
_NOT_DATA = re.compile(r"\s*+(?:$|#|//|```|(?:[\w.-]++@[\w.-]++(?::\S*)?)?[$#] )")
_CLOCK = re.compile(
    r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T ])?(\d\d?):(\d\d):(\d\d(?:[.,]\d{1,9})?)( [AP]M)?"
)
_BYTES = re.compile(r"(?:[0-9a-f]{2}(?:\s++|$))*+", re.I)
_GAP = re.compile(r"\s\s++|\t|\s(?=[|>#])")
_PAIR = re.compile("[0-9a-fA-F]{2}")
_MOST_GAPS = 16


def numbered_lines(text: str) -> Lines:
    """Without colours, empty lines, comments and the shell's prompts."""
    lines = re.split(r"\r*+\n|\r++", _COLOUR.sub("", text).translate(_TYPOGRAPHY))
    return [(number, line) for number, line in enumerate(lines, 1) if not _NOT_DATA.match(line)]


def parse_time(text: str) -> Time | None:
    """A time of day, with or without its date, or a number of seconds."""
    with suppress(ValueError):
        if (clock := _CLOCK.search(text)) is None:
            return Time(text, float(text)) if len(text) < 32 else None
        days = date(*map(int, clock.group(1, 2, 3))).toordinal() - 719163 if clock[1] else 0
        hours = int(clock[4]) % 12 + 12 * ("P" in clock[7]) if clock[7] else int(clock[4])
        minutes = (days * 24 + hours) * 60 + int(clock[5])
        return Time(text, minutes * 60 + float(clock[6].replace(",", ".")))
    return None


def unescape(escaped: str) -> bytes:
    """The inside of a string in C or of bytes in Python, whose escapes have been checked."""
    return escaped.encode().decode("unicode_escape").encode("latin-1")


def splits(row: str) -> list[tuple[str, str]]:
    """The ways to part a row into its numbers and its column of text, which may look like more."""
    row = row.strip()
    # A byte takes one place in that column, and at least two before it.
    gaps = [gap for gap in _GAP.finditer(row) if len(row) - gap.end() <= gap.start() / 2 + 4]
    del gaps[:-_MOST_GAPS]
    return [*((row[: gap.start()], row[gap.end() :]) for gap in gaps), (row, "")]


def shows(column: str, data: bytes) -> bool:
    """Whether a column of text is the one that would stand beside these bytes."""
    expected = "".join(chr(byte) if 0x20 <= byte < 0x7F else "." for byte in data).split()
    return bool(column) and column.split() == expected


def without_column(row: str) -> str:
    """A row of hex, which may have a label, without the column of text that repeats it."""
    for numbers, column in splits(row)[:-1]:
        pairs = list(takewhile(_PAIR.fullmatch, reversed(numbers.split())))
        if shows(column, bytes.fromhex("".join(reversed(pairs)))):
            return row.rstrip().removesuffix(column)
    return row


def hex_row(row: str, number: int) -> bytes:
    """Single bytes in hex, and perhaps a column of text."""
    data = None
    for digits, column in splits(row):
        if not _BYTES.fullmatch(digits):
            break
        data = bytes.fromhex("".join(digits.split()))
        if shows(column, data):
            return data
        is_text = len(column) <= len(data) + 4
    if data is None or not is_text:
        raise LayoutError(number, "expected pairs of hex digits; mend it, or put # before it")
    return data


def of_size(chunk: Chunk, size: int) -> list[Chunk]:
    """A chunk whose tool gave its size, and after it whatever the tool did not show."""
    place = chunk.line, chunk.direction, chunk.time, chunk.source
    if len(chunk.data) > size:
        raise LayoutError(chunk.line or 0, f"more bytes follow than the {size} that it announces")
    chunks = [chunk] if chunk.data else []
    if len(chunk.data) < size:
        chunks.append(Chunk(b"", *place, missing(size - len(chunk.data))))
    return chunks


def passed_over(lines: list[int], tool: str) -> list[str]:
    """The remark, if one is due, on lines that are not in the layout."""
    return [f"What is not {tool} was passed over {where(lines)}."] if lines else []
