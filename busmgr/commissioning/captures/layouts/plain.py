"""Bytes as people type them and programs log them: hex, decimal or Python's, among labels."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from busmgr.commissioning.captures.capture import (
    Capture,
    Chunk,
    Direction,
    LayoutError,
    Time,
    where,
)
from busmgr.commissioning.captures.layouts import labels, text

_PYTHON_BYTES = re.compile(r"""\bb(['"])((?:\\x[0-9a-fA-F]{2}|\\[tnr\\'"]|(?!\1|\\)[ -~])++)\1""")
_HEX = re.compile(r"(?:\\x|0?x)?([0-9a-f]++)h?", re.I)
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]{0,2})")
_TELLING = re.compile(r"\b(?:0[0-9]|[0-9a-f]?[a-f][0-9]?)\b", re.I), re.compile(r"\b[12]\d\d\b")
_MARKS = ("0x", "0X", "\\x")
_TIDY = re.compile(r"\s*+(?:[0-9a-fA-F]{2}\s*+)++")
_SHORTEST_FRAME = 3

_Word = re.Match[str]


class _Base(NamedTuple):
    name: str
    expected: str
    word: re.Pattern[str]
    value: Callable[[str], bytes | None]


def _from_hex(word: str) -> bytes | None:
    # Some programs drop a byte's leading zero.
    digits = found[1].zfill(2) if (found := _HEX.fullmatch(word)) else "?"
    return None if len(digits) % 2 else bytes.fromhex(digits)


def _from_decimal(word: str) -> bytes | None:
    """Java's bytes have a sign."""
    is_byte = _DECIMAL.fullmatch(word) and -128 <= int(word) <= 255
    return bytes([int(word) % 256]) if is_byte else None


_IN_HEX = _Base(
    "hex",
    "pairs of hex digits",
    re.compile(r"(?:\\x|[^\W_])(?:(?!0x)[^\W_])*+", re.I),
    _from_hex,
)
_IN_DECIMAL = _Base(
    "decimal", "numbers from 0 to 255", re.compile(r"(?:(?<![^\W_])-)?[^\W_]++"), _from_decimal
)


def readings(lines: text.Lines) -> Iterator[Capture | ValueError]:
    """As hex, and as decimal if every number could be. Both may fit, as with 2 80 1 10."""
    errors: list[LayoutError] = []
    found = False
    for base in _IN_HEX, _IN_DECIMAL:
        try:
            capture = _Reader(base).read(lines)
        except LayoutError as error:
            errors.append(error)
        else:
            if capture.chunks:
                found = True
                yield capture
    if errors and not found:
        in_hex, in_decimal = (
            sum(len(telling.findall(line)) for _, line in lines) for telling in _TELLING
        )
        yield errors[-1 if in_decimal > in_hex else 0]


class _Part(NamedTuple):
    """What stands between two labels."""

    before: re.Match[str] | None
    after: re.Match[str] | None
    words: list[_Word]
    numbers: list[_Word]
    """Its words without the prose at either end."""

    @property
    def stands_alone(self) -> bool:
        return len(self.numbers) == len(self.words)

    @property
    def follows_direction(self) -> bool:
        return self.numbers[:1] == self.words[:1] and labels.direction_of(self.before) is not None


class _Reader:
    def __init__(self, base: _Base) -> None:
        self._base = base
        self._number = 0
        self._passed_over: list[int] = []
        self._in_words: list[int] = []
        # These wait for the next bytes, which may be on a line of their own.
        self._direction: Direction | None = None
        self._time: Time | None = None

    def read(self, lines: text.Lines) -> Capture:
        chunks: list[Chunk] = []
        for number, line in lines:
            self._number = number
            for data in self._bytes_on(line):
                chunks.append(Chunk(data, number, self._direction, self._time))
                self._direction = None
            if chunks and chunks[-1].line == number:
                self._direction = self._time = None
        # A title is no news, but a line of words amid the bytes may stand for some.
        amid = range(chunks[0].line or 0, chunks[-1].line or 0) if chunks else ()
        doubtful = sorted(self._passed_over + [line for line in self._in_words if line in amid])
        remarks = [f"Text {where(doubtful)} was taken for words, not bytes."] if doubtful else []
        return Capture(self._base.name, chunks, remarks)

    def _bytes_on(self, line: str) -> Iterator[bytes]:
        if self._base is _IN_HEX and _TIDY.fullmatch(line := text.without_column(line)):
            yield bytes.fromhex("".join(line.split()))
            return
        if line.strip() == "*":
            raise LayoutError(self._number, "* repeats a row an unknown number of times; use od -v")
        end = 0
        for literal in _PYTHON_BYTES.finditer(line):
            said, end = labels.heading(line[end : literal.start()]), literal.end()
            self._direction, self._time = said.direction or self._direction, said.time or self._time
            yield text.unescape(literal[2])
        if not end:
            line, time = labels.without_asides(re.sub(r"""\bb(''|"")""", "   ", line))
            self._time = time or self._time
            yield from self._labelled(self._parts(line))

    def _parts(self, line: str) -> list[_Part]:
        found, parts = list(labels.LABEL.finditer(line)), []
        for before, after in zip([None, *found], [*found, None], strict=True):
            span = before.end() if before else 0, after.start() if after else len(line)
            words = list(self._base.word.finditer(line, *span))
            at = [index for index, word in enumerate(words) if not _is_prose(word[0])]
            parts.append(_Part(before, after, words, words[at[0] : at[-1] + 1] if at else []))
        return parts

    def _labelled(self, parts: list[_Part]) -> Iterator[bytes]:
        last = max((index for index, part in enumerate(parts) if part.numbers), default=-1)
        direction: Direction | None = None
        had_bytes = False
        for index, part in enumerate(parts):
            direction = direction or _direction_before(parts, index, had_bytes)
            self._direction = direction or self._direction
            words = self._last(part, had_bytes) if index == last else self._earlier(part)
            if words:
                if index == 0 and index < last and part.after and part.after["arrow"]:
                    self._direction = labels.direction_of(part.after)
                yield b"".join(map(self._value, words))
                direction, had_bytes = None, True
            elif any(len(word[0]) > 1 and self._base.value(word[0]) for word in part.numbers):
                self._passed_over.append(self._number)
        if not had_bytes and any(part.words for part in parts):
            self._in_words.append(self._number)

    def _last(self, part: _Part, had_bytes: bool) -> list[_Word]:
        """A line's last numbers are bytes, unless they are a few amid prose or in a remark."""
        marked = [word for word in part.words if word[0].startswith(_MARKS)]
        if len(marked) == 1 and len(marked[0][0]) <= 4:
            begins_a_list = marked[0] is part.words[0] and self._are_pairs(part.words)
            return part.words if begins_a_list else marked  # or an analyser's row of one byte
        is_data = part.follows_direction or (part.stands_alone and not had_bytes)
        return part.numbers if is_data or self._size(part) >= _SHORTEST_FRAME else []

    def _earlier(self, part: _Part) -> list[_Word]:
        """Numbers before a label are bytes, unless they may be a day, a counter or a port."""
        if part.follows_direction and part.stands_alone and self._are_pairs(part.numbers):
            return part.numbers
        if len(part.numbers) == 1 and (word := part.numbers[0][0]).isdigit():
            is_answered = part.before is None and part.after and part.after["arrow"]
            return part.numbers if is_answered and part.stands_alone and word[0] == "0" else []
        return part.numbers if self._size(part) >= _SHORTEST_FRAME else []

    def _size(self, part: _Part) -> int:
        """A long word with a slip in it counts too, so that the slip is pointed at."""
        sizes = (
            len(self._base.value(word[0]) or b"") or len(word[0]) // 3 * (not _is_prose(word[0]))
            for word in part.numbers
        )
        return sum(sizes)

    def _are_pairs(self, words: list[_Word]) -> bool:
        is_hex = self._base is _IN_HEX
        return all(self._base.value(word[0]) and len(word[0]) > is_hex for word in words)

    def _value(self, word: _Word) -> bytes:
        if (value := self._base.value(word[0])) is None:
            problem = f"expected {self._base.expected}; mend it, or put # before what is not data"
            raise LayoutError(self._number, problem, word.start() + 1)
        return value


def _direction_before(parts: list[_Part], index: int, had_bytes: bool) -> Direction | None:
    part = parts[index]
    if part.before is None or (part.before["weak"] and not part.follows_direction):
        return None
    if part.before["arrow"] and had_bytes and index == 1:  # a request, and what it brought
        return "received" if labels.direction_of(part.before) == "sent" else "sent"
    if part.before["arrow"] and not had_bytes and parts[index - 1].words:
        return None  # it points from one name to another, and either may be the controller's
    return labels.direction_of(part.before)


def _is_prose(word: str) -> bool:
    """A word, as opposed to a number with a slip in it."""
    if _HEX.fullmatch(word.removeprefix("-")) or word.startswith(_MARKS):
        return False
    digits = len(re.findall("[0-9a-fA-F]", word))
    if word.isalpha():
        return not (len(word) >= 8 and digits >= len(word) - 1)
    return len(word) > 2 and digits < len(word) - 2
