"""RFID-M1 frames.

request  STX SEQ address command length TIME   data BCC ETX
reply    STX SEQ address         length status data BCC ETX
"""

from typing import NamedTuple

from busmgr.readers.framing import BadFrameError, NotAFrameError, xor

STX = b"\x02"
ETX = 0x03
MAX_DATA = 80
REPLY_OVERHEAD = 7


class Request(NamedTuple):
    sequence: int
    address: int
    command: int
    time: int
    data: bytes


class Reply(NamedTuple):
    sequence: int
    address: int
    status: int
    data: bytes


def encode_request(sequence: int, address: int, command: int, time: int, data: bytes) -> bytes:
    return _wrap(bytes((sequence, address, command, len(data) + 1, time)) + data)


def encode_reply(sequence: int, address: int, status: int, data: bytes) -> bytes:
    return _wrap(bytes((sequence, address, len(data) + 1, status)) + data)


def parse_request(buffer: bytes) -> tuple[Request, int] | None:
    if (size := _measure(buffer, 4)) is None:
        return None
    return Request(buffer[1], buffer[2], buffer[3], buffer[5], buffer[6 : size - 2]), size


def parse_reply(buffer: bytes) -> tuple[Reply, int] | None:
    if (size := _measure(buffer, 3)) is None:
        return None
    return Reply(buffer[1], buffer[2], buffer[4], buffer[5 : size - 2]), size


def _wrap(body: bytes) -> bytes:
    return b"\x02%b%c\x03" % (body, xor(body))


def _measure(buffer: bytes, length_at: int) -> int | None:
    """The size of the checked frame at the start of `buffer`, or None if it is unfinished."""
    if len(buffer) <= length_at:
        return None
    if not 1 <= buffer[length_at] <= MAX_DATA + 1:
        raise NotAFrameError
    size = length_at + buffer[length_at] + 3
    if len(buffer) < size:
        return None
    if buffer[size - 1] != ETX:
        raise NotAFrameError
    if xor(buffer[1 : size - 1]):
        raise BadFrameError
    return size
