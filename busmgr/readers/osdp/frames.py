"""OSDP frames, which have one layout in both directions.

[FF] 53 address length(2) control [security block] code data [MAC(4)] check
"""

import struct
from binascii import crc_hqx
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from busmgr.readers.framing import BadFrameError, NotAFrameError

MARK = b"\xff"
START = 0x53
BROADCAST = 0x7F
FROM_READER = 0x80
LONGEST = 1440
LONGEST_FOR_ALL = 128
"""What every reader takes, and what it may send unless told that the panel takes more."""
MAC_SIZE = 4
OVERHEAD = 15
"""All but the data of a frame in a session, mark included."""

# The types of security block. From `COMMAND_MAC` on, a frame has a MAC.
CHALLENGE, READER_PROOF, PANEL_PROOF, FIRST_MAC = range(0x11, 0x15)
COMMAND_MAC, REPLY_MAC, COMMAND_ENCRYPTED, REPLY_ENCRYPTED = range(0x15, 0x19)

_HEADER = struct.Struct("<BBHB")
_USES_CRC, _HAS_BLOCK = 0x04, 0x08
_CRC_START = 0x1D0F
_SHORTEST = _HEADER.size + 2
_MOST_MARKS = 16


class Frame(NamedTuple):
    address: int
    """With `FROM_READER` set in a reply."""
    sequence: int
    block: bytes
    """The security block without its length byte, or nothing."""
    code: int
    data: bytes
    mac: bytes
    signed: bytes
    """What the MAC covers."""
    crc: bool

    def __repr__(self) -> str:
        return f"<Frame {self.code:02X} of address {self.address:02X}>"

    @property
    def is_encrypted(self) -> bool:
        """Whether the security block says that the data is."""
        return bool(self.block) and self.block[0] >= COMMAND_ENCRYPTED


def encode(
    address: int,
    sequence: int,
    code: int,
    data: bytes = b"",
    block: bytes = b"",
    *,
    sign: Callable[[bytes], bytes] | None = None,
    crc: bool = True,
) -> bytes:
    """A frame without its mark. `sign` gives the MAC of what comes before it."""
    frame = _heading(address, sequence, code, block, len(data) + (MAC_SIZE if sign else 0), crc)
    frame += data
    if sign:
        frame += sign(frame)
    return frame + _check(frame, crc)


@lru_cache(maxsize=1024)  # room for the three polls of each address
def _heading(address: int, sequence: int, code: int, block: bytes, rest: int, crc: bool) -> bytes:
    body = (bytes([len(block) + 1]) + block if block else b"") + bytes([code])
    size = _HEADER.size + len(body) + rest + (2 if crc else 1)
    control = sequence | (_USES_CRC if crc else 0) | (_HAS_BLOCK if block else 0)
    return _HEADER.pack(START, address, size, control) + body


def parse(buffer: bytes) -> tuple[Frame, int] | None:
    """A `Parser` that counts marks as part of the frame, so that they are not taken for noise."""
    marks = len(buffer) - len(buffer := buffer.lstrip(MARK))
    if marks > _MOST_MARKS or (buffer and buffer[0] != START):
        raise NotAFrameError
    if len(buffer) < _HEADER.size:
        return None
    _, address, size, control = _HEADER.unpack_from(buffer)
    if not _SHORTEST <= size <= LONGEST:
        raise NotAFrameError
    if len(buffer) < size:
        return None
    crc = bool(control & _USES_CRC)
    end = size - 1 - crc
    if buffer[end:size] != _check(buffer[:end], crc):
        # It counts as bad once, when the search has come to its start byte.
        raise NotAFrameError if marks else BadFrameError
    code_at = _HEADER.size + (buffer[_HEADER.size] if control & _HAS_BLOCK else 0)
    block = buffer[_HEADER.size + 1 : code_at]
    mac_at = end - MAC_SIZE if block and COMMAND_MAC <= block[0] <= REPLY_ENCRYPTED else end
    if code_at >= mac_at or (control & _HAS_BLOCK and not block):
        raise NotAFrameError
    code, data, mac = buffer[code_at], buffer[code_at + 1 : mac_at], buffer[mac_at:end]
    return Frame(address, control & 3, block, code, data, mac, buffer[:mac_at], crc), marks + size


def _check(frame: bytes, crc: bool) -> bytes:
    if crc:
        return crc_hqx(frame, _CRC_START).to_bytes(2, "little")
    return bytes([-sum(frame) & 0xFF])
