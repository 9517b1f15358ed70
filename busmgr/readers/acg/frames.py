"""ACG frames and lines.

binary  STX station length [flags] data BCC ETX    flags only in replies of frame version 2
ASCII   command letters, then arguments in hex     replies end in CR LF
"""

import re
from typing import NamedTuple

from busmgr.readers.framing import BadFrameError, NotAFrameError, xor

STX = b"\x02"
ETX = 0x03
MASTER = 0x00
BROADCAST = 0xFF
MAX_DATA = 256
OVERHEAD = 5
ERROR_LETTERS = b"?CFINORX"
FAILED, LEADING_LETTER, ALL_LETTERS = 0b001, 0b010, 0b100
"""The flags of a version 2 frame."""

_FLAGS = range(8)
_LONGEST_LINE = 2 * MAX_DATA + 3
_HEX_LINE = re.compile(rb"([KMSZ]?)((?:[0-9A-Fa-f]{2})+)")
_VERSION = re.compile(rb"[A-Za-z]{3}[ -~]*[0-9]\.[0-9][ -~]*[\0\r\n]*")


class Frame(NamedTuple):
    station: int
    data: bytes


class Reply(NamedTuple):
    """An answer in either mode, with its data as a binary frame would carry them."""

    data: bytes
    failed: bool | None
    """None in a version 1 frame, where only the command can tell an error letter from data."""
    spelt: bool = False
    """Whether it is known to be letters, as opposed to bytes that happen to have their codes."""


def encode(station: int, data: bytes) -> bytes:
    body = bytes((station, len(data) % MAX_DATA)) + data
    return b"\x02%b%c\x03" % (body, xor(body))


def parse(buffer: bytes) -> tuple[Frame, int] | None:
    """A request or a reply. Replies are those to station `MASTER`."""
    if len(buffer) < 3 or len(buffer) < (size := (buffer[2] or MAX_DATA) + OVERHEAD):
        return None
    if buffer[size - 1] != ETX:
        raise NotAFrameError
    if xor(buffer[1 : size - 1]):
        raise BadFrameError
    return Frame(buffer[1], buffer[3 : size - 2]), size


def parse_reply(buffer: bytes) -> tuple[bytes, int] | None:
    """The data of a frame to the master, flags included."""
    if len(buffer) > 1 and buffer[1] != MASTER:
        raise NotAFrameError
    parsed = parse(buffer)
    return parsed and (parsed[0].data, parsed[1])


def parse_line(buffer: bytes) -> tuple[bytes, int] | None:
    """An ASCII reply. A damaged line stays whole, since its tail could pass for a shorter UID."""
    if not 0x20 < buffer[0] < 0x7F or buffer.startswith(b"."):
        raise NotAFrameError
    if (end := buffer.find(b"\n", 0, _LONGEST_LINE)) >= 0:
        return buffer[:end].removesuffix(b"\r"), end + 1
    if len(buffer) >= _LONGEST_LINE:
        raise NotAFrameError
    return None


def read_frame(data: bytes, frame_version: int) -> Reply | None:
    """What a frame's data say, or None if they cannot be of that version."""
    if frame_version == 1:
        return Reply(data, None)
    if len(data) < 2 or data[0] not in _FLAGS:
        return None
    return Reply(data[1:], bool(data[0] & FAILED))


def read_line(line: bytes) -> Reply:
    if found := _HEX_LINE.fullmatch(line):
        return Reply(found[1] + bytes.fromhex(found[2].decode()), failed=False)
    return Reply(line, failed=len(line) == 1 and line in ERROR_LETTERS, spelt=True)


def is_version(data: bytes) -> bool:
    """Whether this is the reader's description of itself, which no other reply resembles."""
    return _VERSION.fullmatch(data) is not None


def frame_version_of(data: bytes) -> int | None:
    """The frame version that a reply to Get Version is in, or None for any other reply."""
    if data[0] in _FLAGS:
        return 2 if is_version(data[1:]) else None
    return 1 if is_version(data) else None
