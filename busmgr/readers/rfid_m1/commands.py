"""Every RFID-M1 command. The usual times are estimates.

The manual gives no device times, and says only that a timeout may be hundreds of milliseconds.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

from busmgr.bus import Repeat
from busmgr.cards import BLOCK_SIZE
from busmgr.cards.value import VALUES
from busmgr.readers import fields as f
from busmgr.readers.command import Command
from busmgr.readers.rfid_m1 import results as r
from busmgr.readers.rfid_m1.frames import MAX_DATA

T = TypeVar("T")

BAUDRATES = (9600, 19200, 38400, 57600, 76800, 115200)
INTERNAL_CODES = frozenset({0x08, 0x11, 0xD0, 0xD1, 0xD2})
TIME_UNIT = 0.02
MORE_LEVELS = 0x46
PLAY_PATTERN = 4
WAKE_ALL = b"\x01"
PORT_BITS = range(8)

# The usual and the longest device time. What a poll sends is given little, as dead readers cost it.
_QUICK, _POLL, _RADIO = (0.03, 0.3), (0.03, 0.9), (0.05, 0.9)
_READ, _EEPROM, _ONE_STEP, _UNKNOWN = (0.1, 0.9), (0.2, 0.9), (0.3, 0.9), (0.5, 0.9)
_SAFE, _FROM_START, _NEVER = Repeat.SAFE, Repeat.FROM_START, Repeat.NEVER


class ValueMode(IntEnum):
    DECREMENT, INCREMENT, RESTORE, READ, INIT = range(0xC0, 0xC5)


@dataclass(frozen=True, slots=True, kw_only=True)
class M1Command(Command[T]):
    time_byte: int = 0
    selects: bool = False
    """Whether status 0x46 is a success too. The decoder then gets the status before the data."""
    echoes: slice | None = None
    """The part of the arguments that the reply must repeat."""


BY_CODE: dict[int, M1Command[Any]] = {}


def _declare(
    code: int,
    name: str,
    fields: tuple[f.Field, ...],
    decode: f.Decoder[T],
    reply_size: int,
    times: tuple[float, float],
    repeat: Repeat,
    **traits: Any,
) -> M1Command[T]:
    command = M1Command(
        name=name,
        code=bytes([code]),
        fields=fields,
        decode=decode,
        reply_size=reply_size,
        usual_time=times[0],
        device_time=times[1],
        repeat=repeat,
        **traits,
    )
    BY_CODE.setdefault(code, command)
    return command


def _signal(code: int, name: str, fields: tuple[f.Field, ...]) -> M1Command[None]:
    return _declare(code, name, fields, f.nothing, 0, _QUICK, _SAFE, signal=True)


def _undocumented(code: int, name: str) -> M1Command[bytes]:
    return _declare(code, name, (_anything,), bytes, MAX_DATA, _UNKNOWN, _NEVER, secret=True)


def _anticollision(code: int, name: str) -> M1Command[r.Anticollision]:
    return _declare(code, name, (), r.anticollision, 5, _RADIO, _FROM_START)


def _select(code: int, name: str) -> M1Command[bytes]:
    traits = {"selects": True, "echoes": slice(4)}
    return _declare(code, name, (_uid,), f.exactly(5), 4, _RADIO, _FROM_START, **traits)


def _value(fields: tuple[f.Field, ...], repeat: Repeat) -> M1Command[None]:
    return _declare(0x44, "MF_Value", (_mode, _block, *fields), r.unused_value, 4, _EEPROM, repeat)


def _one_step(
    code: int, name: str, fields: tuple[f.Field, ...], decode: f.Decoder[T], repeat: Repeat
) -> M1Command[T]:
    return _declare(code, name, (_mode, *fields), decode, 8, _ONE_STEP, repeat, secret=True)


def _counted(data: Any) -> bytes:
    checked = f.octets("data", range(1, MAX_DATA))(data)
    return bytes([len(checked)]) + checked


_anything = f.octets("data", range(MAX_DATA + 1))
_mode = f.byte("mode")
_block = f.byte("block")
_count = f.byte("count", 1, 4)
_uid = f.hex_octets("uid", 4)
_kind = f.choice("kind", {"A": 0x60, "B": 0x61})
_slot = f.byte("slot", 0, 15)
_signed = f.number("value", VALUES, 4)
_amount = f.number("amount", range(2**31), 4)
_sector = (f.byte("reserved", 0, 0), f.byte("sector", 0, 39), _uid)
_tenths = tuple(f.duration(name, 0.1) for name in ("on", "off", "second_on", "second_off"))
blocks = f.octets("data", range(BLOCK_SIZE, 4 * BLOCK_SIZE + 1, BLOCK_SIZE))

# fmt: off
SET_ADDRESS = _declare(
    0x06, "SetAddress", (f.flag, f.byte("address", 1), f.hex_octets("serial_number", 8)),
    f.integer(1), 1, _EEPROM, _NEVER, echoes=slice(1, 2))
SET_BAUDRATE = _declare(
    0x07, "SetBaudrate", (f.choice("baudrate", {rate: n for n, rate in enumerate(BAUDRATES)}),),
    f.integer(1), 1, _EEPROM, _SAFE, echoes=slice(1))
# As the fence, it may have to wait behind a radio command.
GET_SERIAL_NUMBER = _declare(0x09, "GetSerNum", (), r.identity, 10, _POLL, _SAFE)
GET_VERSION = _declare(0x0A, "GetVerNum", (), r.version, MAX_DATA, _QUICK, _SAFE)
SET_USER_INFO = _declare(0x0B, "SetUserInfo", (f.octets("info", 32),), f.nothing, 0, _EEPROM, _SAFE)
GET_USER_INFO = _declare(0x0C, "GetUserInfo", (), f.exactly(32), 32, _QUICK, _SAFE)

STORE_WIEGAND = _declare(0x12, "CMD_Wiegand", (_mode,), f.nothing, 0, _EEPROM, _SAFE)
SET_WIEGAND = _declare(0x13, "CMD_WiegandActive", (_mode,), f.nothing, 0, _QUICK, _SAFE)
SET_PORT = _signal(0x21, "SetPort", (f.byte("mask"), f.byte("levels")))
GET_PORT = _declare(0x22, "GetPort", (), f.integer(1), 1, _QUICK, _SAFE, signal=True)
SET_LED = _signal(0x24, "SetLED", (_mode,))
BLINK_LED = _signal(
    0x25, "ActiveLED",
    (f.choice("colour", {"red": 1, "green": 2, "both": 3}), f.duration("on", 0.1, 0, 10), _mode))
BUZZER = _signal(0x26, "ActiveBuzzer", (_mode, *_tenths, f.byte("cycles")))
RESET_FIELD = _declare(
    0x27, "RF_RST", (f.duration("off_for", 0.0001),), f.nothing, 0, _POLL, _SAFE)

REQUEST = _declare(
    0x30, "REQA", (f.choice("wake_all", {False: 0x26, True: 0x52}),),
    f.integer(2), 2, _RADIO, _FROM_START)
ANTICOLLISION = {1: _anticollision(0x31, "Anticoll1"), 2: _anticollision(0x38, "Anticoll2"),
                 3: _anticollision(0x3A, "Anticoll3")}
SELECT = {1: _select(0x32, "Select1"), 2: _select(0x39, "Select2"), 3: _select(0x3B, "Select3")}
HALT = _declare(0x33, "Halt", (), f.nothing, 0, _POLL, _FROM_START)
TRANSCEIVE = _declare(
    0x34, "CMD_SLE_Gen", (_counted,), r.counted, MAX_DATA, _UNKNOWN, _NEVER, secret=True)

AUTHENTICATE = _declare(0x40, "MF_Auth", (_kind, _uid, _block), f.nothing, 0, _RADIO, _FROM_START)
READ = _declare(0x41, "MF_Read", (_block, _count), bytes, 64, _READ, _SAFE, secret=True)
WRITE = _declare(
    0x42, "MF_Write", (_block, _count, blocks), f.nothing, 0, _EEPROM, _SAFE, secret=True)
TRANSFER = _declare(0x43, "MF_Transfer", (_block,), f.nothing, 0, _EEPROM, _NEVER)
CHANGE_VALUE = _value((_amount,), _NEVER)
INIT_VALUE = _value((_signed,), _SAFE)
READ_VALUE = _declare(
    0x44, "MF_Value", (_mode, _block, _amount), f.integer(4, signed=True), 4, _RADIO, _SAFE)
LOAD_KEY = _declare(0x45, "MF_LoadKey", (f.key,), f.nothing, 0, _RADIO, _SAFE, secret=True)
LOAD_STORED_KEY = _declare(0x46, "MF_LoadEEKey", (_kind, _slot), f.nothing, 0, _RADIO, _SAFE)
STORE_KEY = _declare(
    0x47, "MF_StoreKeyToEE", (_kind, _slot, f.key), f.nothing, 0, _EEPROM, _NEVER, secret=True)

HL_READ = _one_step(0x90, "MF_HLRead", (_count, _block, _uid), bytes, _FROM_START)
HL_WRITE = _one_step(0x91, "MF_HLWrite", (_count, _block, _uid, blocks), r.short_uid, _NEVER)
HL_INIT_VALUE = _one_step(0x92, "MF_HLInitVal", (*_sector, _signed), r.short_uid, _NEVER)
HL_DECREMENT = _one_step(0x93, "MF_HLDecrement", (*_sector, _amount), r.balance, _NEVER)
HL_INCREMENT = _one_step(0x94, "MF_HLIncrement", (*_sector, _amount), r.balance, _NEVER)
HL_REQUEST = _declare(0x98, "MF_HLRequest", (f.flag,), r.uid_reply, 11, _POLL, _FROM_START)
# fmt: on

POWER_SAVE = _undocumented(0x35, "MF_PowerSave")
REQUEST_B = _undocumented(0x60, "Request_B")
ANTICOLLISION_B = _undocumented(0x61, "Anticoll_B")
ATTRIB_B = _undocumented(0x62, "Attrib_B")
HALT_B = _undocumented(0x63, "Halt_B")
FIND_CARDS = _undocumented(0x64, "FoundCards")
TRANSCEIVE_B = _undocumented(0x65, "Generic_B")
SAM_RESET = _undocumented(0x70, "SAM_ATR")
SAM_SET_BAUDRATE = _undocumented(0x71, "SetBaudRateSAM")
SAM_TRANSCEIVE = _undocumented(0x72, "SAM_GEN")


def sized(command: M1Command[bytes], size: int) -> M1Command[bytes]:
    """A read, with the exact size of the reply that its arguments ask for."""
    return replace(command, decode=f.exactly(size), reply_size=size)


def raw(code: int, extra_time: float, repeatable: bool) -> M1Command[bytes]:
    (time_byte,) = f.duration("extra_time", TIME_UNIT)(extra_time)
    return replace(
        POWER_SAVE,
        code=f.byte("code")(code),
        name=f"raw command 0x{code:02X}",
        time_byte=time_byte,
        device_time=POWER_SAVE.device_time + time_byte * TIME_UNIT,
        usual_time=None,
        repeat=_SAFE if repeatable else _NEVER,
    )
