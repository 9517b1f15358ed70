"""What RFID-M1 commands return, and how each is read from a reply."""

import struct
from dataclasses import dataclass, field

from busmgr.cards import Uid
from busmgr.readers import fields

_UID_SIZES = (4, 7, 10)
_PADDED = 11


@dataclass(frozen=True, slots=True)
class Identity:
    serial_number: bytes
    address: int


@dataclass(frozen=True, slots=True)
class Anticollision:
    uid_part: bytes
    """One cascade level's four bytes, starting with 0x88 if another level follows."""
    several_cards: bool


@dataclass(frozen=True, slots=True)
class Blocks:
    uid: Uid
    data: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class Balance:
    uid: Uid
    value: int


def identity(data: bytes) -> Identity:
    if len(data) not in (9, 10):
        raise ValueError("wrong length")
    # The manual gives an 8-bit address two bytes and no order, so take the one in use.
    return Identity(data[:8], data[8] or data[-1])


def version(data: bytes) -> str:
    if not data:
        raise ValueError("no address")
    return fields.text(data[1:]) if data[1:].strip(b"\0 \r\n") else ""


def anticollision(data: bytes) -> Anticollision:
    return Anticollision(*struct.unpack("4s?", data))


def balance(data: bytes) -> Balance:
    uid, value = struct.unpack("<4si", data)
    return Balance(Uid(uid), value)


def short_uid(data: bytes) -> Uid:
    return Uid(fields.exactly(4)(data))


def could_be_uid(data: bytes) -> bool:
    """Whether it is a bare UID, a length byte and the UID, or either padded to 11 bytes."""
    size = len(data)
    is_counted = size - 1 in _UID_SIZES and data[0] == size - 1
    return (size in _UID_SIZES or size == _PADDED or is_counted) and any(data)


def uid_reply(data: bytes) -> bytes:
    if not could_be_uid(data) and len(data) not in _UID_SIZES:
        raise ValueError("not a UID")
    return data


def uid_in(data: bytes, counted: bool | None) -> Uid | None:
    """The UID in a `uid_reply`, or None if in doubt: its first byte can look like a length.

    `counted` is whether this firmware's padded UIDs have a length byte, if that is known.
    """
    if len(data) != _PADDED:
        return Uid(data if len(data) in _UID_SIZES else data[1:])
    used = len(data.rstrip(b"\0"))
    if data[0] in _UID_SIZES:
        if counted:
            return Uid(data[1 : 1 + data[0]])
        if counted is None or used <= 1 + data[0]:
            return None
    return next((Uid(data[:size]) for size in _UID_SIZES if used <= size), None)


def counted(data: bytes) -> bytes:
    if not data or data[0] != len(data) - 1:
        raise ValueError("wrong length byte")
    return data[1:]


def unused_value(data: bytes) -> None:
    """The four zeros that follow a change of value, which some firmware may leave out."""
    if data not in (b"", bytes(4)):
        raise ValueError("not zero")
