"""OSDP's commands and reply codes."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, TypeVar

from busmgr.bus import Repeat
from busmgr.readers import fields as f
from busmgr.readers.command import Command
from busmgr.readers.osdp import frames, results

T = TypeVar("T")

TICK = 0.1
MOST_TICKS = 0xFFFF
BAUDRATES = (9600, 19200, 38400, 57600, 115200, 230400)
ADDRESSES = range(frames.BROADCAST)
COLOURS = ("off", "red", "green", "amber", "blue", "magenta", "cyan", "white")
REPLY_TIME = 0.2


class Code(IntEnum):
    """Of a reply."""

    ACK = 0x40
    NAK = 0x41
    PDID = 0x45
    PDCAP = 0x46
    LSTATR = 0x48
    ISTATR = 0x49
    OSTATR = 0x4A
    RSTATR = 0x4B
    RAW = 0x50
    FMT = 0x51
    KEYPAD = 0x53
    COM = 0x54
    CCRYPT = 0x76
    RMAC_I = 0x78
    BUSY = 0x79
    FTSTAT = 0x7A
    MFGREP = 0x90


CREDENTIALS = frozenset({Code.RAW, Code.FMT, Code.KEYPAD})
SHOWN = frozenset(Code) - CREDENTIALS - {Code.CCRYPT, Code.RMAC_I, Code.MFGREP}
"""The replies that can hold no PIN and nothing of a key. Some keypads send a PIN as a card."""


class Action(IntEnum):
    """Of OUT."""

    OFF = 1
    ON = 2
    OFF_AFTER_TIMER = 3
    ON_AFTER_TIMER = 4
    TIMED_ON = 5
    TIMED_OFF = 6


@dataclass(frozen=True, slots=True)
class Reply:
    """Verified and decrypted."""

    code: int
    data: bytes = field(repr=False)
    is_old: bool = False
    """Whether the reader kept it through an outage, so that it is of any age."""


ACK = Reply(Code.ACK, b"")


@dataclass(frozen=True, slots=True, kw_only=True)
class OsdpCommand(Command[T]):
    """Every one may be resent, since a reader knows a repeated sequence number."""

    repeat: Repeat = Repeat.SAFE
    device_time: float = REPLY_TIME
    replies: tuple[int, ...]
    """The codes that answer it. With none, any does."""
    idempotent: bool = True
    """Whether it may also be sent again after a restart of the link, which may make it twice."""


def _declare(
    code: int,
    name: str,
    fields: tuple[f.Field, ...],
    replies: tuple[int, ...],
    decode: f.Decoder[T],
    reply_size: int,
    **options: Any,
) -> OsdpCommand[T]:
    return OsdpCommand(
        name=name,
        code=bytes([code]),
        fields=fields,
        replies=replies,
        decode=decode,
        reply_size=reply_size,
        **options,
    )


def _ignored(data: bytes) -> None:
    pass


def _zero(_: None) -> bytes:
    return b"\0"


def ticks(name: str, low: int = 0) -> f.Field:
    return f.duration(name, TICK, low)


def _ascii(text: Any) -> bytes:
    if not (isinstance(text, str) and text.isascii() and text.isprintable() and len(text) < 256):
        raise ValueError("text must be printable ASCII, and 255 characters at most")
    return bytes([len(text)]) + text.encode()


_ANY_SIZE = frames.LONGEST_FOR_ALL - frames.OVERHEAD
_ACK = (Code.ACK,)
_data = f.octets("data", range(frames.LONGEST))
_size = f.number("the file's size", range(2**32), 4)

# fmt: off
POLL = _declare(0x60, "POLL", (), (), bool, 48)  # whether it brought a report
ID = _declare(0x61, "ID", (_zero,), (Code.PDID,), results.Identity.decode, 16)
CAP = _declare(0x62, "CAP", (_zero,), (Code.PDCAP,), results.Capabilities, _ANY_SIZE)
LSTAT = _declare(0x64, "LSTAT", (), (Code.LSTATR,), results.LocalStatus.decode, 16)
ISTAT = _declare(0x65, "ISTAT", (), (Code.ISTATR,), results.states, 48, signal=True)
OSTAT = _declare(0x66, "OSTAT", (), (Code.OSTATR,), results.states, 48, signal=True)
RSTAT = _declare(0x67, "RSTAT", (), (Code.RSTATR,), bytes, 16)
OUT = _declare(0x68, "OUT", (_data,), (Code.ACK, Code.OSTATR), _ignored, 48, signal=True)
LED = _declare(0x69, "LED", (_data,), _ACK, _ignored, 16, signal=True)
BUZ = _declare(
    0x6A, "BUZ", (_zero, f.byte("tone"), ticks("duration"), ticks("pause"), f.byte("count")),
    _ACK, _ignored, 16, signal=True)
TEXT = _declare(
    0x6B, "TEXT",
    (_zero, f.byte("mode"), f.duration("seconds", 1), f.byte("row", 1), f.byte("column", 1),
     _ascii),
    _ACK, _ignored, 16, signal=True)
COMSET = _declare(
    0x6E, "COMSET",
    (f.number("address", ADDRESSES),
     f.choice("baudrate", {speed: speed.to_bytes(4, "little") for speed in BAUDRATES})),
    (Code.COM,), results.settings, 16, idempotent=False)
KEYSET = _declare(
    0x75, "KEYSET", (lambda key: b"\x01\x10" + bytes(key),), _ACK, _ignored, 16,
    idempotent=False, secret=True)
# A recorded handshake lets guesses at the key be tested.
CHLNG = _declare(0x76, "CHLNG", (_data,), (Code.CCRYPT,), bytes, 32, secret=True)
SCRYPT = _declare(0x77, "SCRYPT", (_data,), (Code.RMAC_I,), bytes, 16, secret=True)
ACURXSIZE = _declare(0x7B, "ACURXSIZE", (_data,), _ACK, _ignored, 16)
FILETRANSFER = _declare(
    0x7C, "FILETRANSFER",
    (f.byte("file_type"), _size, _size, lambda piece: len(piece).to_bytes(2, "little") + piece),
    (Code.FTSTAT,), results.transfer_status, 16, idempotent=False, secret=True)
MFG = _declare(
    0x80, "MFG", (f.hex_octets("vendor", 3), _data), (Code.ACK, Code.MFGREP), bytes, _ANY_SIZE,
    idempotent=False, secret=True)
# fmt: on

BY_CODE: dict[int, OsdpCommand[Any]] = {
    each.code[0]: each for each in list(globals().values()) if isinstance(each, OsdpCommand)
}
