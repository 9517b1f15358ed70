"""busmgr's own: a trace as JSON or as a terminal shows it, and what `sniff` and `decode` save."""

import json
import re
from contextlib import suppress
from typing import Any

from busmgr.commissioning.captures.capture import Capture, Chunk, Direction, LayoutError, Time
from busmgr.commissioning.captures.layouts import text
from busmgr.commissioning.captures.piece import KINDS, Piece

_HAS_FRAME = re.compile(r"""\bframe["']?\s?[:=]\s?(?:null|["']?(?:[0-9a-f]{2}\b|<\d))""", re.I)
_IS_RECORD = re.compile(r"""\{\s?"|^\s*+"frame": |\b(?:reader|line)=""")
_FIELD = re.compile(
    r"""\b(\w++)=(?:'([^']*+)'|"([^"]*+)"|"""
    r"(<\d++ bytes hidden>|[0-9A-F]{2}(?: [0-9A-F]{2}\b)++|\S*+))"
)
_EVENT = re.compile(r"\b(?:sent|received)\b")
_STAMP = re.compile(r"\d\d:\d\d:\d\d(?:[.,]\d{1,9})?")
_HIDDEN = re.compile(r"<(\d{1,9}) bytes hidden>")
_DIRECTIONS: dict[str, Direction] = {
    "sent": "sent",
    "request": "sent",
    "received": "received",
    "reply": "received",
}


def recognises(line: str) -> bool:
    return bool(_IS_RECORD.search(line) and _HAS_FRAME.search(line))


def read(lines: text.Lines) -> Capture:
    chunks, others = [], []
    for number, line in _unfolded(lines):
        records = _objects(line) or list(filter(None, [_key_values(line)]))
        chunks += [_chunk(record, number) for record in records if "frame" in record]
        if not records and line.strip() not in "[]":
            others.append(number)
    return Capture("busmgr's own records", chunks, text.passed_over(others, "a whole record"))


def _unfolded(lines: text.Lines) -> text.Lines:
    """With each object that jq has spread over several lines back on one."""
    groups: list[tuple[int, list[str]]] = []
    is_open = False
    for number, line in lines:
        if not is_open or line.strip() == "{":
            groups.append((number, []))
        groups[-1][1].append(line)
        is_open = line.strip() == "{" or (is_open and not line.lstrip().startswith("}"))
    return [(number, " ".join(group)) for number, group in groups]


def _objects(line: str) -> list[dict[str, Any]]:
    """They may follow what journalctl or docker put first."""
    with suppress(ValueError, RecursionError):
        found = json.loads(f"[{line[line.index('{') : line.rindex('}') + 1]}]")
        return [each for each in found if isinstance(each, dict)]
    return []


def _key_values(line: str) -> dict[str, Any] | None:
    record = {name: "".join(values) for name, *values in _FIELD.findall(line)}
    start = line.partition("=")[0]
    found = {"event": _EVENT.search(start), "time": _STAMP.search(start)}
    return {name: each[0] for name, each in found.items() if each} | record if record else None


def _chunk(record: dict[str, Any], number: int) -> Chunk:
    def words(name: str) -> str | None:
        return value if isinstance(value := record.get(name), str) else None

    def count(name: str) -> int | None:
        return value if isinstance(value := record.get(name), int) and value >= 0 else None

    frame, kind = words("frame"), words("kind")
    direction = _DIRECTIONS.get(kind or words("event") or "")
    stamp = words("time") or words("timestamp")
    time: Time | None = text.parse_time(stamp) if stamp else None
    place = number, direction, time, words("reader") or words("source")
    hidden = _HIDDEN.fullmatch(frame or "")
    if frame is not None and not hidden:
        try:
            return Chunk(bytes.fromhex(frame), *place)
        except ValueError:
            raise LayoutError(number, "its frame is not pairs of hex digits") from None
    if (size := int(hidden[1]) if hidden else count("size")) is None:
        raise LayoutError(number, "it has neither a frame nor a size")
    command, status, problem = words("command"), words("status"), words("problem")
    if hidden and size == 1:
        kind, command = "control", "a single character"
    elif hidden and direction:
        kind = "request" if direction == "sent" else "reply"
        status = (status or "ok") if kind == "reply" else None
    at, offset = count("checksum_at"), count("offset") or 0
    piece = Piece(
        *(offset, size, kind if kind in KINDS else "unknown", None, command, count("address")),
        status=status,
        problem=problem,
        checksum_at=at if at is not None and offset <= at < offset + size else None,
    )
    return Chunk(b"", *place, piece)
