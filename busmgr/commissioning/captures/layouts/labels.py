"""What a log puts around its bytes: times, directions, counts and comments."""

import re

from busmgr.commissioning.captures.capture import Chunk, Direction, Time
from busmgr.commissioning.captures.layouts import text

_ASIDE = re.compile(
    r"(?:#|//).*"
    r"|(?<=\s)(?:\|.{1,64}\||>.{1,64}<)\s*+$"  # a column of text
    r"|\b(?-i:OPEN|CLOSE) (?:\w++ )?\(.*"  # ser2net's connections
    r"|(?<![a-z0-9])(?:(?:len|length|size|count)\s?[=: ]\s?\d++|[1-9]\d*+ (?:bytes?|ms)\b)"
    r"|(?<=\w)\[\d++\]|\(\d++\)",
    re.I,
)
_DATE = (
    r"\d{4}[-/]\d\d[-/]\d\d(?![\d-])|\d\d?[/.]\d\d?[/.]\d{2,4}\b"
    r"|(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec) [ \d]?\d\b"
)
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d{3,}+)?(?:Z|[+-]\d\d:?\d\d| [AP]M)?(?!\w|:\w)"
_TIME = re.compile(
    rf"(?<![\w:-])(?:{_DATE})(?:[T ]{_CLOCK})?"
    rf"|(?<![0-9a-f:]){_CLOCK}(?!(?<=:\d\d)\s*+$)"
    r"|(?<![\w.])[+-]?(?P<number>\d++\.\d++(?:e[+-]?\d++)?)(?!\w*+\.\w)"
    r"(?: ?(?P<unit>[mµun]?)s\b)?",
    re.I,
)
_UNITS = {"m": 1e-3, "µ": 1e-6, "u": 1e-6, "n": 1e-9}
# These may as well name a command, so they give a direction only just before the bytes.
_WEAK: dict[str, Direction] = {
    **dict.fromkeys(("write", "wrote", "out", "tcp"), "sent"),
    **dict.fromkeys(("read", "in", "term"), "received"),
}
LABEL = re.compile(
    r"\b(?:(?P<sent>txd?|sent|send|sending|req|request)"
    r"|(?P<received>rxd?|received?|recv|reply|resp|response)"
    rf"|(?P<weak>{'|'.join(_WEAK)}))\b\s*+[:=]?"
    r"|(?P<arrow>[-=]?>++|<++[-=]?|[←→⇐⇒⇨])"
    r"|=|(?<![\w\[\]()-])(?![0-9a-fx]++:)[\w\[\]()-]++\s{0,8}+:",
    re.I,
)
"""A direction, an arrow, an equals sign, or a word with a colon."""


def direction_of(label: re.Match[str] | None) -> Direction | None:
    if label is None:
        return None
    if arrow := label["arrow"]:
        return "received" if arrow[0] in "<←⇐" else "sent"
    if label["weak"]:
        return _WEAK.get(label["weak"].lower())
    return "sent" if label["sent"] else "received" if label["received"] else None


def without_asides(line: str) -> tuple[str, Time | None]:
    """The line with spaces in place of its times, counts and comments, and its first time."""
    times = (_time(found) for found in _TIME.finditer(line.partition("#")[0]))
    return _ASIDE.sub(_blank, _TIME.sub(_blank, line)), next(filter(None, times), None)


def heading(line: str) -> Chunk:
    """The direction and the time in some text that has no bytes."""
    line, time = without_asides(line)
    directions = filter(None, map(direction_of, LABEL.finditer(line)))
    return Chunk(b"", None, next(directions, None), time)


def _time(found: re.Match[str]) -> Time | None:
    time = text.parse_time(found["number"] or found[0])
    return time and Time(found[0], time.seconds * _UNITS.get((found["unit"] or "").lower(), 1))


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])
