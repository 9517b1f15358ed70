"""Bytes as people type them and programs log them: hex, decimal or Python's, among labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from busmgr.commissioning.captures.capture import Capture, Chunk, Direction, LayoutError, Time, where
from busmgr.commissioning.captures.layouts import text

_COMMENT = re.compile(
    r"(?:#|//).*"
    r"|(?<=\s)(?:\|.{1,64}\||>.{1,64}<)\s*+$"  # a column of text
    r"|\b(?:OPEN|CLOSE) (?:\w++ )?\(.*"  # ser2net's connections
)
_DATE = r"\d{4}[-/]\d\d[-/]\d\d(?![\d-])|\d\d?[/.]\d\d?[/.]\d{2,4}\b"
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d{3,}+)?(?:Z|[+-]\d\d:?\d\d| [AP]M)?(?!\w|:\w)"
_TIME = re.compile(
    rf"(?<![\w:-])(?:{_DATE})(?:[T ]{_CLOCK})?"
    rf"|(?<![0-9a-f:]){_CLOCK}(?!(?<=:\d\d)\s*+$)"
    r"|(?<![\w.])[+-]?(?P<number>\d++\.\d++(?:e[+-]?\d++)?)(?!\w*+\.\w)(?: ?(?P<unit>[mµun]?)s\b)?",
    re.I,
)
_UNITS = {"": 1, "m": 1e-3, "µ": 1e-6, "u": 1e-6, "n": 1e-9}
_COUNT = re.compile(
    r"(?<![a-z0-9])(?:(?:len|length|size|count)\s?[=: ]\s?\d++|\d++ bytes?\b)|(?<=\w)\[\d++\]|\(\d++\)", re.I
)
_PYTHON_BYTES = re.compile(
    r"""\bb(['"])((?:\\x[0-9a-fA-F]{2}|\\[tnr\\'"]|(?!\1|\\)[ -~])++)\1"""
)
_SENT = "tx|txd|sent|send|sending|request|req"
_RECEIVED = "rx|rxd|received|recv|receive|reply|response|resp"
# These may as well name a command, so they give a direction only just before the bytes.
_WEAK: dict[str, Direction] = {
    **dict.fromkeys(("write", "wrote", "out", "tcp"), "sent"),
    **dict.fromkeys(("read", "in", "term"), "received"),
}
_LABEL = re.compile(
    rf"\b(?:(?P<sent>{_SENT})|(?P<received>{_RECEIVED})|(?P<weak>{'|'.join(_WEAK)}))\b\s*+[:=]?"
    r"|(?P<arrow>[-=]?>++|<++[-=]?|[←→⇐⇒⇨])"
    r"|=|(?<![\w\[\]()-])(?![0-9a-fx]++:)[\w\[\]()-]++\s{0,8}+:",
    re.I,
)
_HEX_WORD = re.compile(r"(?:\\x|0x)(?:(?!0x)[^\W_])*+|[^\W_](?:(?!0x)[^\W_])*+", re.I)
_DECIMAL_WORD = re.compile(r"(?:(?<![^\W_])-)?[^\W_]++")
_HEX = re.compile(r"(?:\\x|0?x)?([0-9a-f]++)h?", re.I)
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]*+)")
_MARKED = ("0x", "0X", "\\x")
_TIDY = re.compile(r"\s*+(?:[0-9a-fA-F]{2}\s*+)++")
_SHORTEST_FRAME = 3


def readings(lines: text.Lines) -> Iterator[Capture | ValueError]:
    """As hex, and as decimal if every number could be. Both may fit, as with 2 80 1 10."""
    errors: list[LayoutError] = []
    found = False
    for decimal in False, True:
        try:
            capture = _Reader(decimal).read(lines)
        except LayoutError as error:
            errors.append(error)
            continue
        if capture.chunks:
            found = True
            yield capture
        elif not errors:
            return
    if not found:  # the reading that got further is the one that was meant
        yield max(errors, key=lambda error: (error.line, error.column or 0))


def heading(line: str) -> Chunk:
    """The direction and the time on a line that has no bytes."""
    line, time = _without_times(line)
    direction = None
    for label in _LABEL.finditer(line):
        direction = direction or _direction_of(label)
    return Chunk(b"", None, direction, time)


@dataclass(slots=True)
class _Part:
    """What stands between two labels."""

    words: list[re.Match[str]]
    before: re.Match[str] | None
    after: re.Match[str] | None


class _Reader:
    def __init__(self, decimal: bool) -> None:
        self._decimal = decimal
        self._words = _DECIMAL_WORD if decimal else _HEX_WORD
        self._number = 0
        self._passed_over: list[int] = []
        # These wait for the next bytes, which may be on a line of their own.
        self._direction: Direction | None = None
        self._time: Time | None = None

    def read(self, lines: text.Lines) -> Capture:
        chunks: list[Chunk] = []
        for self._number, line in lines:
            for data in self._bytes_on(line):
                chunks.append(Chunk(data, self._number, self._direction, self._time))
                self._direction = None
            if chunks and chunks[-1].line == self._number:
                self._direction = self._time = None
        remarks = []
        if self._passed_over:
            remarks = [f"Digits {where(self._passed_over)} were taken for words, not bytes."]
        return Capture("decimal" if self._decimal else "hex", chunks, remarks)

    def _bytes_on(self, line: str) -> Iterator[bytes]:
        if not self._decimal and _TIDY.fullmatch(line):
            yield bytes.fromhex("".join(line.split()))
        elif line.strip() == "*":
            raise LayoutError(self._number, "* repeats a row an unknown number of times; use od -v")
        elif "b'" in line or 'b"' in line:
            yield from self._literals(line)
        else:
            yield from self._labelled(line)

    def _literals(self, line: str) -> Iterator[bytes]:
        end = 0
        for literal in _PYTHON_BYTES.finditer(line):
            said, end = heading(line[end : literal.start()]), literal.end()
            self._direction, self._time = said.direction or self._direction, said.time or self._time
            yield text.unescape(literal[2])
        if not end:
            yield from self._labelled(re.sub("b(?:''|\"\")", "   ", line))

    def _labelled(self, line: str) -> Iterator[bytes]:
        line, time = _without_times(_COMMENT.sub(_blank, line))
        self._time = time or self._time
        parts = self._parts(_COUNT.sub(_blank, line))
        last = max((n for n, part in enumerate(parts) if self._has_digits(part)), default=-1)
        named: Direction | None = None
        had_bytes = False
        for index, part in enumerate(parts):
            words = self._data_in(part, is_last=index == last, had_bytes=had_bytes)
            if part.before is not None:
                hint = _direction_of(part.before)
                if part.before["arrow"] and had_bytes and not named:
                    hint = "received" if index == 1 else hint  # a request, and what it brought
                elif part.before["arrow"] and parts[index - 1].words:
                    hint = None  # it points from one name to another, and either may be the host
                elif part.before["weak"] and not (words and words[0] is part.words[0]):
                    hint = None
                named = named or hint
                self._direction = named or self._direction
            if words:
                if part.after and part.after["arrow"] and not had_bytes and index < last:
                    self._direction = self._direction or _direction_of(part.after)
                yield b"".join(map(self._value, words))
                named, had_bytes = None, True

    def _parts(self, line: str) -> list[_Part]:
        labels = list(_LABEL.finditer(line))
        parts = []
        for before, after in zip([None, *labels], [*labels, None], strict=True):
            span = before.end() if before else 0, after.start() if after else len(line)
            parts.append(_Part(list(self._words.finditer(line, *span)), before, after))
        return parts

    def _has_digits(self, part: _Part) -> bool:
        return not all(self._is_prose(word[0]) for word in part.words)

    def _data_in(self, part: _Part, *, is_last: bool, had_bytes: bool) -> list[re.Match[str]]:
        """Its words that are bytes. A label may hold a day, a counter or a port's number."""
        marked = [word for word in part.words if word[0].startswith(_MARKED)]
        if is_last and len(marked) == 1 and not self._are_bytes(part.words):
            if len(marked[0][0]) <= 4 and self._is_number(marked[0][0]):
                return marked  # an analyser's row: one byte, and other columns
        digits = [n for n, word in enumerate(part.words) if not self._is_prose(word[0])]
        if not digits:
            return []
        words = part.words[digits[0] : digits[-1] + 1]
        size = len(words) if self._decimal else sum(len(_digits(word[0])) + 1 >> 1 for word in words)
        stands_alone = len(words) == len(part.words)
        is_led = part.before is not None and _direction_of(part.before) is not None
        if is_last:
            if size >= _SHORTEST_FRAME or (is_led and words[0] is part.words[0]):
                return words
            if stands_alone and not (had_bytes and not is_led):
                return words
        elif self._are_bytes(words):
            is_counter = len(words) == 1 and words[0][0].isdigit() and not is_led
            is_answered = stands_alone and part.after is not None and part.after["arrow"]
            if (stands_alone and is_led) or (size >= _SHORTEST_FRAME and not is_counter):
                return words
            if is_answered and part.before is None and words[0][0].startswith("0"):
                return words
        elif len(words) > _SHORTEST_FRAME and sum(self._are_bytes([w]) for w in words) > 3:
            return words  # bytes with a slip in them, which is then pointed at
        if any(self._are_bytes([word]) for word in words):
            self._passed_over.append(self._number)
        return []

    def _is_number(self, word: str) -> bool:
        return (_DECIMAL if self._decimal else _HEX).fullmatch(word) is not None

    def _are_bytes(self, words: list[re.Match[str]]) -> bool:
        return all(
            self._is_number(word[0]) and (self._decimal or len(_digits(word[0])) % 2 == 0)
            for word in words
        )

    def _is_prose(self, word: str) -> bool:
        """A word, as opposed to a number with a slip in it."""
        if _HEX.fullmatch(word) or _DECIMAL.fullmatch(word) or word.startswith(_MARKED):
            return False
        digits = len(re.findall("[0-9a-fA-F]", word))
        if word.isalpha():
            return not (len(word) >= 8 and digits >= len(word) - 1)
        return len(word) > 2 and digits < len(word) - 2

    def _value(self, word: re.Match[str]) -> bytes:
        if self._is_number(word[0]):
            if not self._decimal:
                # Some programs drop a byte's leading zero.
                if len(digits := _digits(word[0]).zfill(2)) % 2 == 0:
                    return bytes.fromhex(digits)
            elif len(word[0]) <= 4 and -128 <= int(word[0]) <= 255:
                return bytes([int(word[0]) % 256])
        expected = "numbers from 0 to 255" if self._decimal else "pairs of hex digits"
        problem = f"expected {expected}; mend it, or put # before what is not data"
        raise LayoutError(self._number, problem, word.start() + 1)


def _direction_of(label: re.Match[str]) -> Direction | None:
    if arrow := label["arrow"]:
        return "received" if arrow[0] in "<←⇐" else "sent"
    if label["weak"]:
        return _WEAK.get(label["weak"].lower())
    return "sent" if label["sent"] else "received" if label["received"] else None


def _without_times(line: str) -> tuple[str, Time | None]:
    """The line with them blanked out, and the first of them."""
    time = None
    for found in _TIME.finditer(line):
        time = text.parse_time(found["number"] or found[0])
        if time is not None:
            time = Time(found[0], time.seconds * _UNITS.get((found["unit"] or "").lower(), 1))
            break
    return _TIME.sub(_blank, line), time


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


def _digits(word: str) -> str:
    return found[1] if (found := _HEX.fullmatch(word)) else word
