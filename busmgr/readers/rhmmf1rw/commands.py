"""Every RHMMF1RW command. The manual gives all of them the same time to answer."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from busmgr.bus import Repeat
from busmgr.cards import BLOCK_SIZE
from busmgr.readers import fields as f
from busmgr.readers.command import Command
from busmgr.readers.rhmmf1rw.frames import RESULT_TIME

T = TypeVar("T")

EEPROM_END = 0x80
"""Where the keys begin, which can be neither read nor written as plain bytes."""
_LONGEST_DELAY = 5.0
_SAFE, _FROM_START, _NEVER = Repeat.SAFE, Repeat.FROM_START, Repeat.NEVER


@dataclass(frozen=True, slots=True, kw_only=True)
class RhCommand(Command[T]):
    standalone: bool = False
    """Whether it needs nothing of the card's state, and so still makes sense after a Config."""


BY_CODE: dict[int, RhCommand[Any]] = {}


def _query(
    code: int,
    name: str,
    fields: tuple[f.Field, ...],
    decode: f.Decoder[T],
    reply_size: int,
    repeat: Repeat,
    **traits: bool,
) -> RhCommand[T]:
    command = RhCommand(
        code=bytes([code]),
        name=name,
        fields=fields,
        decode=decode,
        reply_size=reply_size,
        repeat=repeat,
        device_time=RESULT_TIME,
        **traits,
    )
    BY_CODE[code] = command
    return command


def _order(
    code: int, name: str, fields: tuple[f.Field, ...], repeat: Repeat, **traits: bool
) -> RhCommand[None]:
    return _query(code, name, fields, f.nothing, 0, repeat, **traits)


_zero = f.byte("reserved", 0, 0)
_block = f.byte("block")
_data = f.octets("data", BLOCK_SIZE)
_uid = f.hex_octets("uid", 4)
_kind = f.choice("kind", {"A": 0, "B": 1})
_slot = f.byte("slot", 0, 15)
# Past 39 for firmware that finds a sector's first block by multiplying by four.
_any_sector = f.byte("sector", 0, 63)
_amount = f.number("amount", range(2**31), 4)
_operation = f.choice("operation", {"decrement": 0xC0, "increment": 0xC1, "restore": 0xC2})
_size = f.byte("size", 1, 19)
_tones = (f.duration("on", 0.015), f.duration("off", 0.015), f.byte("cycles"))
eeprom_data = f.octets("data", range(1, 20))

# fmt: off
REQUEST = _query(0x41, "Request", (f.flag,), f.integer(2), 2, _FROM_START, standalone=True)
ANTICOLLISION = _query(0x42, "Anticoll", (_zero,), f.exactly(4), 4, _FROM_START)
ANTICOLLISION2 = _query(0x71, "Anticoll2", (f.flag, _zero), f.exactly(4), 4, _FROM_START)
SELECT = _query(0x43, "Select", (_uid,), f.integer(1), 1, _FROM_START)
HALT = _order(0x45, "Halt", (), _FROM_START)

AUTHENTICATE = _order(0x44, "Authentication", (_kind, f.byte("sector", 0, 15)), _FROM_START)
AUTHENTICATE_SLOT = _order(0x72, "Authentication2", (_kind, _any_sector, _slot), _FROM_START)
AUTHENTICATE_KEY = _order(0x73, "AuthKey", (_kind, _any_sector, f.key), _FROM_START, secret=True)
READ = _query(0x46, "Read", (_block,), f.exactly(BLOCK_SIZE), BLOCK_SIZE, _SAFE, secret=True)
WRITE = _order(0x47, "Write", (_block, _data), _SAFE, secret=True)
# The verdict is in the status, so the exchange supplies the result.
CHECK_WRITE = _query(
    0x53, "Check_Write", (_uid, _kind, _block, _data), lambda _: True, 0, _FROM_START, secret=True)

INCREMENT = _order(0x48, "Increment", (_block, _amount), _NEVER)
DECREMENT = _order(0x49, "Decrement", (_block, _amount), _NEVER)
RESTORE = _order(0x4A, "Restore", (_block,), _NEVER)
TRANSFER = _order(0x4B, "Transfer", (_block,), _NEVER)
CHANGE_VALUE = _order(0x70, "Value", (_operation, _block, _amount, f.byte("to")), _NEVER)
COPY_VALUE = replace(CHANGE_VALUE, fields=(_operation, _block, f.byte("to")))

CONFIG = _order(0x52, "Config", (), _SAFE)
CLOSE = _order(0x3F, "Close", (), _SAFE, standalone=True)
RESET_FIELD = _order(0x4E, "Reset", (f.duration("off_for", 0.001),), _SAFE, standalone=True)
SET_LED_BIT = _order(0x50, "Set_LED_Bit", (), _SAFE, standalone=True, signal=True)
CLEAR_LED_BIT = _order(0x51, "Clr_LED_Bit", (), _SAFE, standalone=True, signal=True)
BUZZER = _order(0x60, "Buzzer", (_zero, *_tones), _SAFE, standalone=True, signal=True)
LOAD_KEY = _order(0x4C, "LoadKey", (_kind, _slot, f.key), _NEVER, secret=True, standalone=True)
READ_EEPROM = _query(
    0x61, "Read_E2", (f.byte("address", 0, 0x7F), _size), bytes, 19, _SAFE, standalone=True)
WRITE_EEPROM = _order(
    0x62, "Write_E2", (f.byte("address", 0x30, 0x7E), _size, eeprom_data), _SAFE, standalone=True)
# fmt: on


def lasting(command: RhCommand[None], seconds: float) -> RhCommand[None]:
    """A command that the reader may see through before it answers."""
    return replace(command, device_time=RESULT_TIME + min(seconds, _LONGEST_DELAY))
