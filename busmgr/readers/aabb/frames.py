"""AA BB frames.

request  AA BB length(2) address(2) code(2)        data XOR
reply    AA BB length(2) address(2) code(2) status data XOR

Numbers go low byte first. After the header, each AA is followed by a 00 that the length ignores.
"""

from typing import Literal, NamedTuple, get_args

from busmgr.readers.framing import BadFrameError, NotAFrameError, xor

START = b"\xaa"
HEADER = b"\xaa\xbb"
MAX_DATA = 249
"""What a reply can hold, given that only the length's low byte is used."""
REPLY_OVERHEAD = 10

Checksum = Literal["full", "without-status", "without-code", "status-only"]
"""What a checksum covers. Some firmware leaves a part out of a failure's.

A sum that fits several is given the first. "without-status" must win over the later ones, since
it is the mark of a success whose status was damaged.
"""

_STUFFED = b"\xaa\x00"
_SHORTEST_REQUEST, _SHORTEST_REPLY = 5, 6


class Request(NamedTuple):
    address: int
    code: bytes
    data: bytes


class Reply(NamedTuple):
    address: int
    code: bytes
    status: int
    data: bytes
    checksum: Checksum = "full"


def encode_request(address: int, code: bytes, data: bytes) -> bytes:
    body = address.to_bytes(2, "little") + code + data
    return _wrap(body, xor(body))


def encode_reply(
    address: int, code: bytes, status: int, data: bytes, checksum: Checksum = "full"
) -> bytes:
    body = address.to_bytes(2, "little") + code + bytes([status]) + data
    return _wrap(body, _reply_checksum(body, checksum))


def parse_request(buffer: bytes) -> tuple[Request, int] | None:
    if (frame := _unwrap(buffer, _SHORTEST_REQUEST)) is None:
        return None
    body, checksum, size = frame
    if checksum != xor(body):
        raise BadFrameError
    return Request(int.from_bytes(body[:2], "little"), body[2:4], body[4:]), size


def parse_reply(buffer: bytes) -> tuple[Reply, int] | None:
    if (frame := _unwrap(buffer, _SHORTEST_REPLY)) is None:
        return None
    body, checksum, size = frame
    status, data = body[4], body[5:]
    rules: tuple[Checksum, ...] = get_args(Checksum) if status and not data else ("full",)
    for rule in rules:
        if checksum == _reply_checksum(body, rule):
            return Reply(int.from_bytes(body[:2], "little"), body[2:4], status, data, rule), size
    raise BadFrameError


def _reply_checksum(body: bytes, rule: Checksum) -> int:
    if rule == "full":
        return xor(body)
    if rule == "status-only":
        return body[4]
    return xor(body) ^ (xor(body[2:4]) if rule == "without-code" else body[4])


def _wrap(body: bytes, checksum: int) -> bytes:
    plain = (len(body) + 1).to_bytes(2, "little") + body + bytes([checksum])
    return HEADER + plain.replace(START, _STUFFED)


def _unwrap(buffer: bytes, shortest: int) -> tuple[bytes, int, int] | None:
    """The body, the checksum and the size on the wire of the frame that starts `buffer`."""
    if not HEADER.startswith(buffer[:2]):
        raise NotAFrameError
    if (length := _unstuff(buffer, len(HEADER), 2)) is None:
        return None
    (count, high_byte), at = length
    if high_byte or count < shortest:
        raise NotAFrameError
    if (rest := _unstuff(buffer, at, count - 1)) is None or rest[1] == len(buffer):
        return None
    body, at = rest
    # A checksum of AA ends the frame at once: its 00 may be slow to come, or never come.
    return body, buffer[at], at + (2 if buffer.startswith(_STUFFED, at) else 1)


def _unstuff(buffer: bytes, start: int, count: int) -> tuple[bytes, int] | None:
    """`count` bytes from `start` and where they end, or None if they have not all come."""
    end, at = start + count, start
    while (mark := buffer.find(START, at, end)) >= 0:
        if buffer[mark + 1 : mark + 2] not in (b"", b"\0"):
            raise NotAFrameError
        at, end = mark + 2, end + 1
    return (buffer[start:end].replace(_STUFFED, START), end) if end <= len(buffer) else None
