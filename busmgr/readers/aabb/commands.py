"""Every CR500 and SL500 command. Codes are wire bytes; shared commands have the SL500's names.

The CR500 manual allows a reply 100 ms. The longer device times are estimates.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from busmgr.bus import Repeat
from busmgr.cards import BLOCK_SIZE
from busmgr.cards.value import VALUES
from busmgr.errors import AuthenticationError, NoCardError, ReaderError
from busmgr.readers import fields as f
from busmgr.readers.aabb import results as r
from busmgr.readers.aabb.frames import MAX_DATA
from busmgr.readers.command import Command

T = TypeVar("T")
CardType = Literal["iso14443a", "iso14443b", "at88rf020", "iso15693"]

BAUDRATES = (4800, 9600, 14400, 19200, 28800, 38400, 57600, 115200)
ADDRESSES = range(1, 0xFFFF)
CARD_TYPES: dict[CardType, bytes] = {
    "iso14443a": b"A",
    "iso14443b": b"B",
    "at88rf020": b"r",
    "iso15693": b"1",
}

_USUAL, _EEPROM, _SEARCH, _OPEN_ENDED = 0.1, 0.2, 0.4, 1.0
_SAFE, _FROM_START, _NEVER = Repeat.SAFE, Repeat.FROM_START, Repeat.NEVER


@dataclass(frozen=True, slots=True, kw_only=True)
class AabbCommand(Command[T]):
    variants: str = "LADF"
    """The SL500 variants that have it."""
    card_type: CardType | None = None
    """The SL500 mode that it needs. None if it goes on with a selected card, or needs no card."""
    failure: type[ReaderError] = ReaderError
    """What a failure of this step means, when its status does not say."""
    needs_field_reset: bool = False
    """Whether it leaves a card ignoring requests until the field is cut."""


CR500: dict[bytes, AabbCommand[Any]] = {}
SL500: dict[bytes, AabbCommand[Any]] = {}


@dataclass(frozen=True)
class _Group:
    """Declares commands that the same readers have."""

    variants: str
    on_cr500: bool = False

    def __call__(
        self,
        code: str,
        name: str,
        repeat: Repeat,
        fields: tuple[f.Field, ...],
        decode: f.Decoder[T],
        reply_size: int = 0,
        device_time: float = _USUAL,
        **traits: Any,
    ) -> AabbCommand[T]:
        command = AabbCommand(
            code=bytes.fromhex(code),
            name=name,
            repeat=repeat,
            fields=fields,
            decode=decode,
            reply_size=reply_size,
            device_time=device_time,
            variants=self.variants,
            **traits,
        )
        if self.on_cr500:
            CR500[command.code] = command
        if self.variants:
            SL500[command.code] = command
        return command


_system, _mifare, _cr500 = _Group("LADF", True), _Group("LAF", True), _Group("", True)
_any_sl500, _laf, _af, _f, _df = map(_Group, ("LADF", "LAF", "AF", "F", "DF"))


def _change(
    group: _Group, code: str, name: str, repeat: Repeat, *fields: f.Field
) -> AabbCommand[None]:
    """A write to a card's memory, or to the reader's."""
    return group(code, name, repeat, fields, f.nothing, 0, _EEPROM, secret=True)


def _read(group: _Group, code: str, name: str, size: int, *fields: f.Field) -> AabbCommand[bytes]:
    return group(code, name, _SAFE, fields, f.exactly(size), size, secret=True)


def _login(group: _Group, code: str, name: str, *fields: f.Field) -> AabbCommand[None]:
    return group(
        code, name, _FROM_START, fields, f.nothing, secret=True, failure=AuthenticationError
    )


def _reset(code: str, name: str, uid_size: int) -> AabbCommand[r.Activation]:
    decode = r.activation(uid_size)
    return _af(
        code, name, _FROM_START, (_wake,), decode, 64, _SEARCH, needs_field_reset=True, **_finds_a
    )


def _vicinity(command: AabbCommand[T]) -> AabbCommand[T]:
    """These need no selected card, so any of them can be the first."""
    command = SL500[command.code] = replace(command, card_type="iso15693")
    return command


def _target(value: tuple[object, bool]) -> bytes:
    """The mode byte and the UID that begin most ISO 15693 commands."""
    tag, option = value
    if tag in ("selected", "any"):
        mode, uid = int(tag == "selected"), bytes(8)
    else:
        mode, uid = 0b10, _tag_uid(tag)
    return bytes([mode | bool(option) << 2]) + uid


_block = f.byte("block")
_count = f.byte("count", 1, MAX_DATA // 4)
_kind = f.choice("kind", {"A": 0x60, "B": 0x61})
_slot = f.byte("slot", 0, 31)
_wake = f.choice("wake_all", {False: 0x26, True: 0x52})
_amount = f.number("amount", range(2**31), 4)
_four_bytes = f.octets("data", 4)
_message = f.octets("data", range(1, MAX_DATA + 1))
_tag_uid = f.hex_octets("uid", 8)
_small_block = f.byte("block", 0, 15)
_at88_page = f.byte("page", 0, 31)
_finds_a: dict[str, Any] = {"card_type": "iso14443a", "failure": NoCardError}
triple_des_key = f.hex_octets("key", 16)

# fmt: off
SET_BAUDRATE = _system(
    "01 01", "rf_init_com", _SAFE,
    (f.choice("baudrate", {rate: code for code, rate in enumerate(BAUDRATES)}),), f.nothing)
SET_ADDRESS = _system(
    "02 01", "rf_init_device_number", _NEVER, (f.number("address", ADDRESSES, 2),),
    f.nothing, 0, _EEPROM)
GET_ADDRESS = _system("03 01", "rf_get_device_number", _SAFE, (), f.integer(2), 2)
GET_MODEL = _system("04 01", "rf_get_model", _SAFE, (), r.model_name, 20)
BEEP = _system(
    "06 01", "rf_beep", _SAFE, (f.duration("duration", 0.01),), f.nothing, signal=True)
SET_LEDS = _system("07 01", "rf_light", _SAFE, (f.byte("colour"),), f.nothing, signal=True)
SET_CARD_TYPE = _any_sl500(
    "08 01", "rf_init_type", _SAFE, (f.choice("card_type", CARD_TYPES),), f.nothing)
SET_WORKING_STATUS = _cr500(
    "08 01", "Set reader working status", _SAFE, (f.byte("status"),), f.nothing)
SET_ANTENNA = _system("0C 01", "rf_antenna_sta", _SAFE, (f.flag,), f.nothing)

REQUEST = _mifare("01 02", "rf_request", _FROM_START, (_wake,), f.integer(2), 2, **_finds_a)
ANTICOLLISION = _mifare(
    "02 02", "rf_anticoll", _FROM_START, (f.choice("counted", {False: b"", True: 4}),),
    r.uid_or_its_start, 7, failure=NoCardError)
SELECT = _mifare(
    "03 02", "rf_select", _FROM_START, (f.hex_octets("uid", 4),), f.integer(1), 1,
    failure=NoCardError)
HALT = _mifare("04 02", "rf_halt", _FROM_START, (), f.nothing)
AUTHENTICATE_STORED = _login(_cr500, "06 02", "Mifare Authentication 1", _kind, _block, _slot)
AUTHENTICATE = _login(_mifare, "07 02", "rf_M1_authentication2", _kind, _block, f.key)
READ = _read(_mifare, "08 02", "rf_M1_read", BLOCK_SIZE, _block)
WRITE = _change(_mifare, "09 02", "rf_M1_write", _SAFE, _block, f.octets("data", BLOCK_SIZE))
INIT_VALUE = _change(_mifare, "0A 02", "rf_M1_initval", _SAFE, _block, f.number("value", VALUES, 4))
READ_VALUE = _mifare(
    "0B 02", "rf_M1_readval", _SAFE, (_block,), f.integer(4, signed=True), 4, secret=True)
DECREMENT = _change(_mifare, "0C 02", "rf_M1_decrement", _NEVER, _block, _amount)
INCREMENT = _change(_mifare, "0D 02", "rf_M1_increment", _NEVER, _block, _amount)
RESTORE = _change(_mifare, "0E 02", "rf_M1_restore", _NEVER, _block)
TRANSFER = _change(_mifare, "0F 02", "rf_M1_transfer", _NEVER, _block)
STORE_KEY = _change(_cr500, "16 02", "Write key store", _NEVER, _kind, _slot, f.key)

ULTRALIGHT_SELECT = _mifare(
    "12 02", "rf_ul_select", _FROM_START, (), r.uid(7), 7, failure=NoCardError)
ULTRALIGHT_WRITE = _change(_mifare, "13 02", "rf_ul_write", _SAFE, f.byte("page"), _four_bytes)
ULTRALIGHT_C_CHALLENGE = _laf(
    "40 02", "rf_UC_authentication step 1", _FROM_START, (), f.exactly(8), 8, secret=True)
ULTRALIGHT_C_RESPOND = _login(_laf, "41 02", "rf_UC_authentication step 2", f.octets("proof", 8))
ULTRALIGHT_C_CHANGE_KEY = _change(_laf, "42 02", "rf_UC_changekey", _NEVER, triple_des_key)

PROX_RESET = _reset("10 02", "rf_typea_rst", 4)
DESFIRE_RESET = _reset("30 02", "rf_DESFire_rst", 7)
EXCHANGE_APDU = _af(
    "11 02", "rf_cos_command", _NEVER, (_message,), bytes, MAX_DATA, _OPEN_ENDED, secret=True)
SHC1102_AUTHENTICATE = _login(_af, "20 02", "rf_Shc1102_Auth", f.hex_octets("password", 4))
SHC1102_READ = _read(_af, "21 02", "rf_Shc1102_Read", 4, _small_block)
SHC1102_WRITE = _change(_af, "22 02", "rf_Shc1102_Write", _SAFE, _small_block, _four_bytes)

REQUEST_B = _f(
    "01 03", "rf_atqb", _FROM_START, (f.flag,), r.atqb, 16, _EEPROM,
    card_type="iso14443b", failure=NoCardError, needs_field_reset=True)
AT88_AUTHENTICATE = _login(_f, "01 04", "rf_at020_check", f.hex_octets("password", 8))
AT88_READ = _read(_f, "02 04", "rf_at020_read", 8, _at88_page)
AT88_WRITE = _change(_f, "03 04", "rf_at020_write", _SAFE, _at88_page, f.octets("data", 8))
AT88_LOCK = _change(_f, "04 04", "rf_at020_lock", _NEVER, f.octets("bits", 4))
AT88_COUNT = _change(_f, "05 04", "rf_at020_count", _NEVER, f.octets("signature", 6))
AT88_DESELECT = _f("06 04", "rf_at020_deselect", _FROM_START, (), f.nothing)

ST_SELECT = _f(
    "01 05", "rf_st_select", _FROM_START, (), f.integer(1), 1,
    card_type="iso14443b", failure=NoCardError, needs_field_reset=True)
ST_COMPLETE = _f("02 05", "rf_st_completion", _FROM_START, (), f.nothing)
SR176_READ = _read(_f, "03 05", "rf_sr176_readblock", 2, _small_block)
SR176_WRITE = _change(_f, "04 05", "rf_sr176_writeblock", _SAFE, _small_block, f.octets("data", 2))
SR176_PROTECT = _change(_f, "05 05", "rf_sr176_protectblock", _NEVER, f.byte("bits"))
SRIX4K_READ = _read(_f, "06 05", "rf_srix4k_readblock", 4, _block)
SRIX4K_WRITE = _f(
    "07 05", "rf_srix4k_writeblock", _SAFE, (_block, _four_bytes), r.unused_block, 4, _EEPROM,
    secret=True)
SRIX4K_UID = _f("09 05", "rf_srix4k_getuid", _SAFE, (), r.uid(8), 8)

INVENTORY = _vicinity(_df(
    "00 10", "ISO15693_Inventorys", _SAFE, (), r.tags, MAX_DATA, _SEARCH, failure=NoCardError))
INVENTORY_ONE = _vicinity(_df(
    "01 10", "ISO15693_Inventory", _SAFE, (), r.tag, 9, failure=NoCardError))
STAY_QUIET = _vicinity(_df("02 10", "ISO15693_Stay_Quiet", _SAFE, (_tag_uid,), f.nothing))
SELECT_TAG = _vicinity(_df("03 10", "ISO15693_Select", _SAFE, (_tag_uid,), f.nothing))
RESET_TO_READY = _vicinity(_df("04 10", "ISO15693_Reset_To_Ready", _SAFE, (_target,), f.nothing))
READ_TAG = _vicinity(_df(
    "05 10", "ISO15693_Read", _SAFE, (_target, _block, _count), r.some_bytes, MAX_DATA, _SEARCH,
    secret=True))
WRITE_TAG = _vicinity(_change(_df, "06 10", "ISO15693_Write", _SAFE, _target, _block, _four_bytes))
LOCK_BLOCK = _vicinity(_change(_df, "07 10", "ISO15693_Lock_Block", _NEVER, _target, _block))
WRITE_AFI = _vicinity(_change(_df, "08 10", "ISO15693_Write_AFI", _SAFE, _target, f.byte("afi")))
LOCK_AFI = _vicinity(_change(_df, "09 10", "ISO15693_Lock_AFI", _NEVER, _target))
WRITE_DSFID = _vicinity(_change(
    _df, "0A 10", "ISO15693_Write_DSFID", _SAFE, _target, f.byte("dsfid")))
LOCK_DSFID = _vicinity(_change(_df, "0B 10", "ISO15693_Lock_DSFID", _NEVER, _target))
SYSTEM_INFORMATION = _vicinity(_df(
    "0C 10", "ISO15693_Get_System_Information", _SAFE, (_target,), r.system_information, 16))
BLOCK_SECURITY = _vicinity(_df(
    "0D 10", "ISO15693_Get_Block_Security", _SAFE, (_target, _block, f.byte("count", 1, MAX_DATA)),
    r.some_bytes, MAX_DATA, _SEARCH))
SRF55V_READ = _vicinity(_read(_df, "10 10", "Srf55vp_Read", 8, _tag_uid, f.byte("page")))
SRF55V_INVENTORY = _vicinity(_df(
    "14 10", "SRF55V_Inventorys", _SAFE, (f.byte("afi"),), r.tags, MAX_DATA, _SEARCH,
    failure=NoCardError))
TRANSCEIVE = _df(
    "01 06", "rf_transceive", _NEVER, (_message,), bytes, MAX_DATA, _OPEN_ENDED, secret=True)
# fmt: on

REQUEST_AT88 = replace(REQUEST_B, card_type="at88rf020")
BY_CODE = CR500 | SL500


def raw(code: bytes | str, repeatable: bool) -> AabbCommand[bytes]:
    wire_code = f.hex_octets("code", 2)(code)
    return replace(
        TRANSCEIVE,
        code=wire_code,
        name=f"raw command {wire_code.hex(' ').upper()}",
        fields=(f.octets("data", range(MAX_DATA + 1)),),
        repeat=_SAFE if repeatable else _NEVER,
        variants=GET_MODEL.variants,
    )
