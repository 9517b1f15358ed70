"""What RFID-M1 commands return, and how each is read from a reply."""

import struct
from dataclasses import dataclass, field

from busmgr.cards import Uid
from busmgr.readers import fields

_UID_SIZES = (4, 7, 10)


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
    return fields.text(data[1:])


def anticollision(data: bytes) -> Anticollision:
    return Anticollision(*struct.unpack("4s?", data))


def balance(data: bytes) -> Balance:
    uid, value = struct.unpack("<4si", data)
    return Balance(Uid(uid), value)


def short_uid(data: bytes) -> Uid:
    return Uid(fields.exactly(4)(data))


def any_uid(data: bytes) -> Uid:
    """A bare UID, or a length byte and the UID, perhaps padded to 11 bytes."""
    if len(data) in _UID_SIZES:
        return Uid(data)
    if data and data[0] in _UID_SIZES and len(data) in (data[0] + 1, 11):
        return Uid(data[1 : 1 + data[0]])
    raise ValueError("not a UID")


def counted(data: bytes) -> bytes:
    if not data or data[0] != len(data) - 1:
        raise ValueError("wrong length byte")
    return data[1:]


def unused_value(data: bytes) -> None:
    """The four zeros that follow a change of value, which some firmware may leave out."""
    if len(data) not in (0, 4):
        raise ValueError("wrong length")
