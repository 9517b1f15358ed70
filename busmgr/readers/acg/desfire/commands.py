"""The thirty DESFire commands. The manual gives them no timings, so these are generous."""

from dataclasses import replace
from typing import Any, TypeVar

from busmgr.bus import Repeat
from busmgr.cards.value import VALUES
from busmgr.readers import fields as f
from busmgr.readers.acg.command import DESFIRE, AcgCommand, declare
from busmgr.readers.acg.commands import slot
from busmgr.readers.acg.desfire import settings as s
from busmgr.readers.acg.keys import full_key

T = TypeVar("T")

PLAIN_LIMIT, SECURED_LIMIT = 232, 224
"""The most bytes in one read or write."""
SIZES = range(2**24)

_LOOK, _CHANGE, _BULK = 0.25, 0.5, 1.5
_SAFE, _NEVER = Repeat.SAFE, Repeat.NEVER
_OK = b"\0"


def _after_ok(decode: f.Decoder[T]) -> f.Decoder[T]:
    def checked(data: bytes) -> T:
        if not data.startswith(_OK):
            raise ValueError("not a success")
        return decode(data[1:])

    return checked


def _logged_in(data: bytes) -> None:
    if data not in (b"L", _OK):
        raise ValueError("not a success")


def _key_settings(data: bytes) -> tuple[s.KeySettings, int]:
    return s.KeySettings.from_bytes(data[:-1]), data[-1]


def _application_ids(data: bytes) -> list[bytes]:
    return [f.exactly(3)(data[at : at + 3]) for at in range(0, len(data), 3)]


def _instance(name: str, kind: type[s.KeySettings | s.AccessRights]) -> f.Field:
    def encode(value: Any) -> bytes:
        if not isinstance(value, kind):
            raise ValueError(f"{name} must be {kind.__name__}, not {type(value).__name__}")
        return bytes(value)

    return encode


def _key_or_slot(key: Any) -> bytes:
    return slot(key) if isinstance(key, int) else full_key(key)


def _command(
    number: int,
    name: str,
    fields: tuple[f.Field, ...],
    decode: f.Decoder[T],
    reply_size: int = 1,
    device_time: float = _LOOK,
    repeat: Repeat = _SAFE,
    **traits: Any,
) -> AcgCommand[T]:
    code, name = DESFIRE + bytes([number]), f"DESFire {name}"
    return declare(
        code, name, fields, decode, reply_size, device_time, repeat, on_air=True, **traits
    )


def _change(number: int, name: str, *fields: f.Field, **traits: Any) -> AcgCommand[None]:
    return _command(number, name, fields, _done, 1, _CHANGE, _NEVER, **traits)


def _number(name: str, low: int = 0) -> f.Field:
    return f.number(name, SIZES[low:], 3)


def _value(name: str) -> f.Field:
    return f.number(name, VALUES, 4)


_done = _after_ok(f.nothing)
_key_number = f.byte("key_number", 0, s.MAX_KEYS - 1)
_aid = f.hex_octets("aid", 3)
_settings = _instance("settings", s.KeySettings)
_file, _backed_up_file = f.byte("file", 0, 15), f.byte("file", 0, 7)
_security = (
    f.choice("communication", {mode: mode.value for mode in s.Communication}),
    _instance("access", s.AccessRights),
)
_records = (_backed_up_file, *_security, _number("record_size", 1), _number("max_records", 1))
_amount = f.number("amount", range(2**31), 4)
offset = _number("offset")

AUTHENTICATE = _command(
    0x00, "Authenticate", (_key_number, _key_or_slot), _logged_in, secret=True, spelt=True
)
CHANGE_KEY_SETTINGS = _change(0x01, "Change Key Settings", _settings)
GET_KEY_SETTINGS = _command(0x02, "Get Key Settings", (), _after_ok(_key_settings), 3)
CHANGE_KEY = _change(0x03, "Change Key", _key_number, full_key, full_key, secret=True)
GET_KEY_VERSION = _command(0x04, "Get Key Version", (_key_number,), _after_ok(f.integer(1)), 2)
CREATE_APPLICATION = _change(
    0x05, "Create Application", _aid, _settings, f.byte("keys", 0, s.MAX_KEYS)
)
DELETE_APPLICATION = _change(0x06, "Delete Application", _aid)
GET_APPLICATION_IDS = _command(0x07, "Get Application IDs", (), _after_ok(_application_ids), 85)
SELECT_APPLICATION = _command(0x08, "Select Application", (_aid,), _done)
FORMAT = _command(0x09, "Format PICC", (), _done, 1, _BULK, _NEVER)
GET_VERSION = _command(0x0A, "Get Version", (), s.CardVersion.from_bytes, 28)
GET_FILE_IDS: AcgCommand[list[int]] = _command(0x0B, "Get File IDs", (), _after_ok(list), 33)
GET_FILE_SETTINGS = _command(0x0C, "Get File Settings", (_file,), _after_ok(s.file_settings), 18)
SELECT_FILE = _command(0x0D, "Select File", (_file,), lambda data: s.FileType(f.integer(1)(data)))
CHANGE_FILE_SETTINGS = _change(0x0E, "Change File Settings", *_security)
CREATE_STANDARD_FILE = _change(
    0x0F, "Create Standard Data File", _file, *_security, _number("size", 1)
)
CREATE_BACKUP_FILE = _change(
    0x10, "Create Backup Data File", _backed_up_file, *_security, _number("size", 1)
)
CREATE_VALUE_FILE = _change(
    0x11,
    "Create Value File",
    _backed_up_file,
    *_security,
    *map(_value, ("lower_limit", "upper_limit", "value")),
    f.flag,
)
CREATE_LINEAR_FILE = _change(0x12, "Create Linear Record File", *_records)
CREATE_CYCLIC_FILE = _change(0x13, "Create Cyclic Record File", *_records)
DELETE_FILE = _change(0x14, "Delete File", _file)
READ: AcgCommand[bytes] = _command(
    0x15, "Read", (offset, f.byte("length")), _after_ok(bytes), 1 + PLAIN_LIMIT, _BULK, secret=True
)
WRITE = _command(
    0x16,
    "Write",
    (offset, f.octets("data", range(1, PLAIN_LIMIT + 1))),
    _done,
    1,
    _BULK,
    secret=True,
)
GET_VALUE = _command(0x17, "Get Value", (), _after_ok(f.integer(4, signed=True)), 5, secret=True)
CREDIT = _change(0x18, "Credit", _amount, secret=True)
DEBIT = _change(0x19, "Debit", _amount, secret=True)
LIMITED_CREDIT = _change(0x1A, "Limited Credit", _amount, secret=True)
CLEAR_RECORDS = _change(0x1B, "Clear Record File")
COMMIT = _change(0x1C, "Commit Transaction")
ABORT = _command(0x1D, "Abort Transaction", (), _done, same_again=False)


def read_exactly(size: int) -> AcgCommand[bytes]:
    return replace(READ, decode=_after_ok(f.exactly(size)), reply_size=1 + size)
