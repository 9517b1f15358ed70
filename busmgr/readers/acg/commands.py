"""The reader's own commands, and those for type A and SR176 cards.

The manual's timings are advisory, so each device time here is a good deal longer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from busmgr.bus import Repeat
from busmgr.cards.value import VALUES
from busmgr.readers import fields as f
from busmgr.readers.acg import frames
from busmgr.readers.acg.command import CR, AcgCommand, declare
from busmgr.readers.acg.keys import full_key
from busmgr.readers.acg.registers import USER_DATA
from busmgr.readers.acg.tags import FRAME_SIZES, TagFormat

T = TypeVar("T")

BLOCK_SIZES = (2, 4, 16)
MAX_TAGS = 30
MAX_TRANSFER = 252

_QUICK, _RADIO, _CIPHER, _EEPROM, _SEARCH, _SMART_CARD = 0.02, 0.05, 0.06, 0.2, 0.07, 1.0
_SAFE, _FROM_START, _NEVER = Repeat.SAFE, Repeat.FROM_START, Repeat.NEVER
_LONGEST_TAG, _LONGEST_ATS = 13, 20


def _said(letters: bytes) -> f.Decoder[None]:
    def decode(data: bytes) -> None:
        if data.upper() != letters:
            raise ValueError("not the acknowledgement")

    return decode


def _one_of(allowed: range) -> f.Decoder[int]:
    def decode(data: bytes) -> int:
        if len(data) != 1 or data[0] not in allowed:
            raise ValueError("out of range")
        return data[0]

    return decode


def _version(data: bytes) -> str:
    if not frames.is_version(data):
        raise ValueError("not a version")
    return f.text(data)


def _block_contents(data: bytes) -> bytes:
    if len(data) not in BLOCK_SIZES:
        raise ValueError("not the size of a block")
    return data


def _block_data(value: Any) -> bytes:
    data = f.octets("data", range(frames.MAX_DATA))(value)
    if len(data) not in BLOCK_SIZES:
        raise ValueError(f"data must be 16 bytes long, 4 (SRIX4K) or 2 (SR176), not {len(data)}")
    return data


def _locked(data: bytes) -> None:
    _said(b"K")(data[:-1])


def _counted(data: bytes) -> bytes:
    if not data or data[0] != len(data) - 1:
        raise ValueError("wrong length")
    return data[1:]


def _discarded(size: int) -> f.Decoder[None]:
    """For a reply that only repeats the request, and may hold a key."""
    checked = f.exactly(size)
    return lambda data: f.nothing(checked(data)[size:])


def _acknowledged(
    code: bytes, name: str, answer: bytes | None = None, **traits: Any
) -> AcgCommand[None]:
    answer = answer or code.upper()
    return declare(code, name, (), _said(answer), len(answer), _QUICK, _SAFE, spelt=True, **traits)


def _setting(code: bytes, name: str, target: f.Field, time: float) -> AcgCommand[None]:
    return declare(code, name, (target, f.byte("value")), _discarded(1), 1, time, _SAFE, echoes=1)


def _search(
    code: bytes,
    name: str,
    fields: tuple[f.Field, ...],
    read: Callable[[TagFormat, bytes], T],
    repeat: Repeat = _FROM_START,
    **traits: Any,
) -> AcgCommand[T]:
    traits |= {"field_resets": 3, "on_air": True, "read_tag": read, "names_station": True}
    decode = partial(read, TagFormat())
    return declare(code, name, fields, decode, _LONGEST_TAG, _SEARCH, repeat, **traits)


def _on_card(
    code: bytes,
    name: str,
    fields: tuple[f.Field, ...],
    decode: f.Decoder[T],
    repeat: Repeat,
    **traits: Any,
) -> AcgCommand[T]:
    return declare(code, name, fields, decode, 16, _RADIO, repeat, on_air=True, **traits)


def _login(*fields: f.Field, **traits: Any) -> AcgCommand[None]:
    fields = (f.byte("sector", 0, 0x3F), *fields)
    traits |= {"spelt": True, "waits_for_card": True}
    return _on_card(b"l", "Login", fields, _said(b"L"), _FROM_START, **traits)


def _change_value(code: bytes, name: str, operand: f.Field) -> AcgCommand[int]:
    return _on_card(code, name, (_block, operand), _value, _NEVER, secret=True)


def _store_key(code: bytes, name: str, key: f.Field, size: int) -> AcgCommand[None]:
    decode = _discarded(size)
    return declare(code, name, (slot, key), decode, size, _EEPROM, _NEVER, secret=True, echoes=size)


slot = f.byte("slot", 0, 0x1F)
_block, _low_block = f.byte("block"), f.byte("block", 0, 0x40)
_amount = f.number("amount", range(2**31), 4, "big")
_value = f.integer(4, "big", signed=True)
_new_value = f.number("value", VALUES, 4, "big")
_option = f.byte("option")
_register = f.byte("register", 0, USER_DATA[-1])
_TAG_LETTERS = {"iso14443a": b"a", "iso14443b": b"b", "st": b"s"}

# The reader

GET_VERSION = declare(b"v", "Get Version", (), _version, 16, _QUICK, _SAFE, spelt=True)
GET_ID = declare(b"g", "Get ID", (), _one_of(range(1, frames.BROADCAST)), 1, _QUICK, _SAFE)
RESET = declare(b"x", "Reset", (), f.nothing, 0, 0.12, _SAFE)
SET_LED = {
    colour: _acknowledged(code, "Set LED", signal=True)
    for colour, code in {"green": b"dg", "red": b"dr", "off": b"dn"}.items()
}
DES = declare(
    b"ds",
    "DES",
    (_option, bytes, f.octets("block", 8)),
    f.exactly(8),
    8,
    _CIPHER,
    _SAFE,
    secret=True,
)
READ_PORT = declare(b"pr", "Read Port", (), _one_of(range(2)), 1, _QUICK, _SAFE, signal=True)
WRITE_PORT = declare(
    b"pw", "Write Port", (f.flag,), _one_of(range(2)), 1, _QUICK, _SAFE, signal=True, echoes=1
)
PORT_FRAME = declare(b"pw", "Write Port", (_option,), f.integer(1), 1, _RADIO, _NEVER)
STORE_KEY = _store_key(b"wm", "Write Master Key", f.key, 6)
STORE_DES_KEY = _store_key(b"wf", "Write DESFire Key", full_key, 16)

# Its settings

READ_REGISTER = declare(b"rp", "Read EEPROM", (_register,), f.integer(1), 1, _QUICK, _SAFE)
WRITE_REGISTER = _setting(b"wp", "Write EEPROM", _register, _EEPROM)
SET_FLAG = _setting(b"of", "Set Configuration Flag", _option, _QUICK)
SET_REGISTER = _setting(b"og", "Set Configuration Register", _option, _QUICK)
SET_TAG_TYPE, INCLUDE_TAG_TYPE, EXCLUDE_TAG_TYPE = (
    {family: _acknowledged(code + letter, name) for family, letter in letters.items()}
    for code, name, letters in (
        (b"o", "Set Tag Type", _TAG_LETTERS | {"all": b"t"}),
        (b"o+", "Include Tag Type", _TAG_LETTERS),
        (b"o-", "Exclude Tag Type", _TAG_LETTERS),
    )
)

# The field

ANTENNA_ON = _acknowledged(b"pon", "Antenna On", b"P", field_resets=1)
ANTENNA_OFF = _acknowledged(b"poff", "Antenna Off", b"P")
RESET_FIELD = declare(
    b"y",
    "Field Reset",
    (f.duration("off_for", 0.001), f.duration("recovery", 0.001)),
    _said(b"Y"),
    1,
    _QUICK,
    _SAFE,
    spelt=True,
)

# Finding cards

CHECKED_SELECT = _search(b"s", "Select", (), TagFormat.card)
SELECT = replace(CHECKED_SELECT, names_station=False)
LIST_TAGS = _search(b"m", "Multi-Tag", (), TagFormat.card, _SAFE, end=CR)
SELECT_TAG = _search(b"m", "Multi-Tag", (bytes,), TagFormat.card, end=CR)
HIGH_SPEED_SELECT = replace(
    _search(b"h", "High Speed Select", (_option,), TagFormat.activation),
    reply_size=_LONGEST_TAG + _LONGEST_ATS + 1,
    device_time=0.2,  # a card may ask for a guard time after its ATS
)
HIGH_SPEED_SELECT_TAG = replace(HIGH_SPEED_SELECT, code=b"m", fields=(bytes,), end=CR)
PREPARE_HIGH_SPEED = declare(b"h", "High Speed Select", (_option,), f.integer(1), 1, _QUICK, _SAFE)
FORCE_SPEED = replace(PREPARE_HIGH_SPEED, echoes=1)
FORCE_FRAME_SIZE = replace(
    FORCE_SPEED, fields=(f.choice("size", {n: 0x30 + i for i, n in enumerate(FRAME_SIZES)}),)
)
CONTINUOUS_READ = _search(b"c", "Continuous Read", (), TagFormat.card, _SAFE)
CONTINUOUS_PAGE_READ: AcgCommand[bytes] = declare(
    b"c", "Continuous Read", (), bytes, frames.MAX_DATA, _SEARCH, _SAFE, secret=True
)
STOP_READING = _acknowledged(b".", "Abort Continuous Read", b"S", field_resets=3)
TEST_READING = _acknowledged(b"!", "Test Continuous Read", field_resets=3)
HALT = _on_card(b"q", "Quiet", (), _said(b"Q"), _FROM_START, spelt=True)

# The selected card

TRANSFER = declare(
    b"t",
    "Transfer",
    (f.byte("length"), _option, bytes),
    _counted,
    frames.MAX_DATA,
    _SMART_CARD,
    _NEVER,
    secret=True,
    on_air=True,
)
LOGIN = _login(f.choice("kind", {"A": 0xAA, "B": 0xBB}), f.key, secret=True)
LOGIN_STORED = _login(_option)
LOGIN_TRANSPORT = _login(f.choice("key", {"A": 0xAA, "B": 0xBB, "FF": 0xFF}), end=CR)
READ = _on_card(b"rb", "Read Block", (_block,), _block_contents, _SAFE, secret=True)
WRITE = _on_card(b"wb", "Write Block", (_block, _block_data), _block_contents, _SAFE, secret=True)
READ_MIFARE = replace(READ, decode=f.exactly(16))
READ_LOW = _on_card(b"r", "Read Block", (_low_block,), _block_contents, _SAFE, secret=True)
WRITE_LOW = _on_card(
    b"w", "Write Block", (_low_block, _block_data), _block_contents, _SAFE, secret=True
)
READ_VALUE = _on_card(b"rv", "Read Value", (_block,), _value, _SAFE, secret=True)
WRITE_VALUE = _on_card(
    b"wv", "Write Value", (_block, _new_value), _value, _SAFE, secret=True, echoes=4
)
INCREMENT = _change_value(b"+", "Increment", _amount)
DECREMENT = _change_value(b"-", "Decrement", _amount)
COPY_VALUE = _change_value(b"=", "Copy Value", f.byte("target"))
LOCK = _on_card(b"k", "Lock Block", (f.byte("block", 0, 15),), _locked, _NEVER, echoes=1)


def checked_write(size: int) -> AcgCommand[bytes]:
    """Write Block, for a block that must read back as it was written."""
    return replace(WRITE, decode=f.exactly(size), echoes=size)
