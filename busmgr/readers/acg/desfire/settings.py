"""What a DESFire card says of itself, its keys and its files."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, Self

from busmgr.cards import Uid
from busmgr.readers import fields

MAX_KEYS = 14

Right = int | Literal["free", "never"]
"""The number of the key that is needed, or that none is, or that none will do."""
KeyChanger = int | Literal["same", "never"]

_RIGHTS: tuple[Right, ...] = (*range(MAX_KEYS), "free", "never")
_KEY_CHANGERS: tuple[KeyChanger, ...] = (*range(MAX_KEYS), "same", "never")


class Communication(IntEnum):
    """How a file's contents cross the air. Between reader and host they are always plain."""

    PLAIN = 0
    MACED = 1
    ENCIPHERED = 3


class FileType(IntEnum):
    STANDARD = 0
    BACKUP = 1
    VALUE = 2
    LINEAR_RECORD = 3
    CYCLIC_RECORD = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class KeySettings:
    """What the master key of the card, or of an application, is needed for."""

    master_key_changeable: bool = True
    free_listing: bool = True
    free_creation: bool = True
    """Whether applications can be created, or files created and deleted, without it."""
    settings_changeable: bool = True
    change_keys_with: KeyChanger = 0
    """The key that changes the others, or "same" if each changes itself."""

    def __post_init__(self) -> None:
        _nibble("change_keys_with", self.change_keys_with, _KEY_CHANGERS)

    def __bytes__(self) -> bytes:
        switches = (
            self.master_key_changeable,
            self.free_listing,
            self.free_creation,
            self.settings_changeable,
        )
        bits = sum(bool(on) << bit for bit, on in enumerate(switches))
        return bytes([_KEY_CHANGERS.index(self.change_keys_with) << 4 | bits])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """From the one byte that the card keeps them in."""
        (bits,) = data
        return cls(
            master_key_changeable=bool(bits & 1),
            free_listing=bool(bits & 2),
            free_creation=bool(bits & 4),
            settings_changeable=bool(bits & 8),
            change_keys_with=_KEY_CHANGERS[bits >> 4],
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class AccessRights:
    """Who may do what with a file. By default, everything needs key 0."""

    read: Right = 0
    write: Right = 0
    read_write: Right = 0
    change: Right = 0

    def __post_init__(self) -> None:
        bytes(self)

    def __bytes__(self) -> bytes:
        read, write, both, change = (
            _nibble(name, getattr(self, name), _RIGHTS)
            for name in ("read", "write", "read_write", "change")
        )
        return bytes([both << 4 | change, read << 4 | write])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """From the two bytes that the card keeps them in, in wire order."""
        both, change, read, write = (_RIGHTS[n] for value in data for n in divmod(value, 16))
        return cls(read=read, write=write, read_write=both, change=change)


@dataclass(frozen=True, slots=True)
class _File:
    type: FileType
    communication: Communication
    access: AccessRights


@dataclass(frozen=True, slots=True)
class DataFile(_File):
    size: int


@dataclass(frozen=True, slots=True)
class ValueFile(_File):
    lower_limit: int
    upper_limit: int
    limited_credit: int
    """The most that `limited_credit` may give back now."""
    limited_credit_enabled: bool


@dataclass(frozen=True, slots=True)
class RecordFile(_File):
    record_size: int
    max_records: int
    records: int


FileSettings = DataFile | ValueFile | RecordFile


@dataclass(frozen=True, slots=True)
class CardVersion:
    """`hardware` and `software` are each vendor, type, subtype, major, minor, size, protocol."""

    hardware: bytes
    software: bytes
    uid: Uid
    batch: bytes
    week: int
    year: int
    """Its last two digits."""

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """From the 28 bytes that answer Get Version."""
        hardware, software, uid, batch, *date = struct.unpack("7s7s7s5sBB", data)
        week, year = (10 * (digits >> 4) + (digits & 0x0F) for digits in date)
        return cls(hardware, software, Uid(uid), batch, week, year)


def file_settings(data: bytes) -> FileSettings:
    kind, security, access = struct.unpack("BB2s", data[:4])
    # Without the lowest bit it is plain, whatever the other says.
    communication = Communication(security & 0b11 if security & 1 else 0)
    common, rest = (FileType(kind), communication, AccessRights.from_bytes(access)), data[4:]
    if kind == FileType.VALUE:
        lower, upper, credit, enabled = struct.unpack("<iiiB", rest)
        return ValueFile(*common, lower, upper, credit, bool(enabled & 1))
    if kind in (FileType.STANDARD, FileType.BACKUP):
        return DataFile(*common, fields.integer(3)(rest))
    size, most, records = (int.from_bytes(n, "little") for n in struct.unpack("3s3s3s", rest))
    return RecordFile(*common, size, most, records)


def _nibble(name: str, value: object, meanings: tuple[object, ...]) -> int:
    if isinstance(value, bool) or value not in meanings:
        words = " or ".join(map(repr, meanings[MAX_KEYS:]))
        raise ValueError(f"{name} must be a key's number from 0 to 13, {words}, not {value!r}")
    return meanings.index(value)
