"""pyserial's `spy://` ports: a time, a direction and an offset before each row of hex."""

import re

from busmgr.commissioning.captures.capture import Capture, Chunk, Direction
from busmgr.commissioning.captures.layouts import text

_LINE = re.compile(r"\s*+(\d{6}\.\d{3}) ++([A-Z-]++)\s*+(?:[0-9A-F]{4,8}\s++(?=\w\w(?:\s|$))(.*))?")
_DIRECTIONS: dict[str, Direction] = {"TX": "sent", "RX": "received"}


def recognises(line: str) -> bool:
    found = _LINE.match(line)
    return bool(found and found[2] in _DIRECTIONS and found[3])


def read(lines: text.Lines) -> Capture:
    chunks, others = [], []
    for number, line in lines:
        found = _LINE.match(line)
        if found and (direction := _DIRECTIONS.get(found[2])) and found[3]:
            data = text.hex_row(found[3], number)
            chunks.append(Chunk(data, number, direction, text.parse_time(found[1])))
        elif not found or (found[2] in _DIRECTIONS and "<empty>" not in line):
            others.append(number)
    return Capture("pyserial's spy", chunks, text.passed_over(others, "from pyserial"))
