"""RHMMF1RW blocks. Either side sends STX, waits for ACK, and only then sends its block.

command  sequence command length data BCC ETX
result   sequence status  length data BCC ETX
"""

from typing import NamedTuple

from busmgr.readers.framing import BadFrameError, NotAFrameError, xor

STX, ETX, ACK, NAK = b"\x02", b"\x03", b"\x06", b"\x15"
MAX_DATA = 22
OVERHEAD = 5

# The manual's limits, in seconds.
ACK_TIME = 0.02
"""From the host's STX to the reader's ACK or NAK."""
TURN_TIME = 0.045
"""From an ACK to the block that it invites, and from the reader's STX to the host's ACK."""
BYTE_GAP = 0.015
"""Between two bytes of a command block."""
RESULT_TIME = 0.3
"""From a command block to the reader's STX."""


class Block(NamedTuple):
    sequence: int
    code: int
    """The command in a command block, and the status in a result block."""
    data: bytes


def encode_block(sequence: int, code: int, data: bytes) -> bytes:
    body = bytes((sequence, code, len(data))) + data
    return body + bytes([xor(body)]) + ETX


def parse_block(buffer: bytes) -> tuple[Block, int] | None:
    """The block of either kind at the start of `buffer` and its size, or None if unfinished."""
    if len(buffer) < 3:
        return None
    if buffer[2] > MAX_DATA:
        raise NotAFrameError
    size = buffer[2] + OVERHEAD
    if len(buffer) < size:
        return None
    if buffer[size - 1 : size] != ETX:
        raise NotAFrameError
    if xor(buffer[: size - 1]):
        raise BadFrameError
    return Block(buffer[0], buffer[1], buffer[3 : size - 2]), size
