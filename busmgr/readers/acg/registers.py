"""The reader's EEPROM registers and the flags in them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from functools import cached_property
from typing import Self

from busmgr.cards import Family
from busmgr.readers import fields

BAUDRATES = (9600, 19200, 38400, 57600, 115200, 230400, 460800)
TAG_TYPE_BITS: dict[Family, int] = {"iso14443a": 1, "iso14443b": 2, "st": 4}
DEVICE_ID = range(0x05)
USER_DATA = range(0x80, 0xF0)
INTERNAL_BITS_OF_PROTOCOL_3 = 0b0011_1000
SELECTION_UNIT = 300e-6

_READ_ONLY = range(0x0A)
_GUARD_UNIT = 37.8e-6


class Register(IntEnum):
    """The value is its address."""

    STATION_ID = 0x0A
    PROTOCOL = 0x0B
    BAUDRATE = 0x0C
    GUARD_TIME = 0x0D
    TAG_TYPES = 0x0E
    SINGLE_SHOT_TIMEOUT = 0x0F
    PROTOCOL_2 = 0x13
    RESET_OFF_TIME = 0x14
    RESET_RECOVERY_TIME = 0x15
    AFI = 0x16
    SELECTION_TIMEOUT_A = 0x17
    SELECTION_TIMEOUT_B = 0x18
    SELECTION_TIMEOUT_SR176 = 0x19
    PROTOCOL_3 = 0x1B
    PAGE_START = 0x1C
    PAGE_COUNT = 0x1F


class Flag(Enum):
    """A setting within a register. All but the multiplier are one bit."""

    AUTO_START = Register.PROTOCOL, 0
    BINARY = Register.PROTOCOL, 1
    MULTITAG = Register.PROTOCOL, 2
    NEW_SERIAL_MODE = Register.PROTOCOL, 3
    MANUAL_LED = Register.PROTOCOL, 4
    SINGLE_SHOT = Register.PROTOCOL, 5
    EXTENDED_PROTOCOL = Register.PROTOCOL, 6
    EXTENDED_ID = Register.PROTOCOL, 7
    NO_MULTITAG_RESET = Register.PROTOCOL_2, 0
    NO_STARTUP_MESSAGE = Register.PROTOCOL_2, 1
    FRAME_VERSION_2 = Register.PROTOCOL_2, 2
    NOISY_ENVIRONMENT = Register.PROTOCOL_2, 3
    RECOVERY_MULTIPLIER = Register.PROTOCOL_2, 4, 3
    TYPE_B_ANTICOLLISION = Register.PROTOCOL_2, 6
    NO_ERROR_HANDLING = Register.PROTOCOL_2, 7
    NO_AUTOMATIC_TIMEOUTS = Register.PROTOCOL_3, 0
    PAGE_READ = Register.PROTOCOL_3, 2
    REQA_EXTENDED_ID = Register.PROTOCOL_3, 6

    def __init__(self, register: Register, shift: int, highest: int = 1) -> None:
        self.register, self._shift, self._highest = register, shift, highest

    def read(self, contents: int) -> int:
        """Its value, given its register's."""
        return contents >> self._shift & self._highest

    def write(self, contents: int, value: int) -> int:
        """Its register's contents, with this flag changed."""
        fields.byte(self.name, 0, self._highest)(value)
        return contents & ~(self._highest << self._shift) | value << self._shift


FACTORY = dict.fromkeys(Register, 0) | {
    Register.STATION_ID: 0x01,
    Register.PROTOCOL: 0x41,
    Register.GUARD_TIME: 0x20,
    Register.TAG_TYPES: 0x07,
    Register.SINGLE_SHOT_TIMEOUT: 0x0A,
    Register.RESET_OFF_TIME: 0x0A,
    Register.RESET_RECOVERY_TIME: 0x25,
    Register.SELECTION_TIMEOUT_A: 0x10,
    Register.SELECTION_TIMEOUT_B: 0x50,
    Register.SELECTION_TIMEOUT_SR176: 0x10,
}
SELECTION_TIMEOUTS = (
    Register.SELECTION_TIMEOUT_A,
    Register.SELECTION_TIMEOUT_B,
    Register.SELECTION_TIMEOUT_SR176,
)

# What can be changed without a reset, and the number that `of` or `og` knows it by.
LIVE_FLAGS = {
    Flag.MULTITAG: 0x00,
    Flag.NEW_SERIAL_MODE: 0x01,
    Flag.MANUAL_LED: 0x02,
    Flag.SINGLE_SHOT: 0x03,
    Flag.EXTENDED_PROTOCOL: 0x04,
    Flag.EXTENDED_ID: 0x05,
    Flag.NO_MULTITAG_RESET: 0x06,
    Flag.NOISY_ENVIRONMENT: 0x07,
    Flag.RECOVERY_MULTIPLIER: 0x08,
    Flag.TYPE_B_ANTICOLLISION: 0x09,
    Flag.NO_ERROR_HANDLING: 0x0A,
    Flag.NO_AUTOMATIC_TIMEOUTS: 0x0B,
    Flag.PAGE_READ: 0x0D,
    Flag.REQA_EXTENDED_ID: 0x11,
}
LIVE_REGISTERS = {
    Register.SINGLE_SHOT_TIMEOUT: 0x00,
    Register.RESET_OFF_TIME: 0x03,
    Register.RESET_RECOVERY_TIME: 0x04,
    Register.SELECTION_TIMEOUT_A: 0x05,
    Register.SELECTION_TIMEOUT_B: 0x06,
    Register.SELECTION_TIMEOUT_SR176: 0x07,
    Register.AFI: 0x08,
    Register.PAGE_START: 0x0C,
    Register.PAGE_COUNT: 0x0D,
    Register.GUARD_TIME: 0x0E,
}


@dataclass(frozen=True)
class Configuration:
    """A value for every register. Index it with a `Register` or a `Flag`. Times are in seconds."""

    registers: Mapping[Register, int] = field(default_factory=FACTORY.copy)

    def __getitem__(self, setting: Register | Flag) -> int:
        if isinstance(setting, Flag):
            return setting.read(self.registers[setting.register])
        return self.registers[setting]

    def changed(self, setting: Register | Flag, value: int) -> Self:
        """A copy with one setting changed."""
        if isinstance(setting, Flag):
            return self.changed(setting.register, setting.write(self[setting.register], value))
        return type(self)({**self.registers, setting: value})

    @property
    def baudrate(self) -> int | None:
        """None for the one code that the manual leaves out."""
        return dict(enumerate(BAUDRATES)).get(self[Register.BAUDRATE] & 0b111)

    @property
    def tag_types(self) -> tuple[Family, ...]:
        """The families that a select looks for, in its order."""
        return tuple(name for name, bit in TAG_TYPE_BITS.items() if self[Register.TAG_TYPES] & bit)

    @property
    def guard_time(self) -> float:
        """The quiet that the reader needs before a request."""
        return self[Register.GUARD_TIME] * _GUARD_UNIT

    @cached_property
    def field_reset_time(self) -> float:
        """The field's time off and its recovery, which a select goes through for each tag type."""
        recovery = self[Register.RESET_RECOVERY_TIME] * (self[Flag.RECOVERY_MULTIPLIER] + 1)
        return (self[Register.RESET_OFF_TIME] + recovery) / 1000

    @cached_property
    def selection_time(self) -> float:
        """How long the reader waits for an answer from each tag type in turn."""
        return sum(self[register] for register in SELECTION_TIMEOUTS) * SELECTION_UNIT


def check_writable(address: int) -> None:
    fields.byte("register", 0, USER_DATA[-1])(address)
    if address not in FACTORY and address not in USER_DATA:
        why = "read-only" if address in _READ_ONLY else "reserved for the reader's own use"
        raise ValueError(f"register 0x{address:02X} is {why}, and must not be changed")
