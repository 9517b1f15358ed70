"""What OSDP replies hold."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import NamedTuple, Self

from busmgr.readers.osdp import frames


@dataclass(frozen=True, slots=True)
class Identity:
    """PDID. `vendor` is the maker's OUI, as sent."""

    vendor: bytes
    model: int
    version: int
    serial_number: int
    firmware: str

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """From a reply's data."""
        vendor, model, version, serial_number, *firmware = struct.unpack("<3sBBI3B", data)
        return cls(vendor, model, version, serial_number, ".".join(map(str, firmware)))

    def __str__(self) -> str:
        maker = self.vendor.hex().upper()
        return f"vendor {maker} model {self.model} version {self.version} firmware {self.firmware}"


class Function(IntEnum):
    """What a capability is about."""

    INPUTS = 1
    OUTPUTS = 2
    CARD_DATA = 3
    LEDS = 4
    BUZZER = 5
    DISPLAY = 6
    CLOCK = 7
    CRC = 8
    SECURITY = 9
    LONGEST_FRAME = 10
    LONGEST_MESSAGE = 11
    SMART_CARD = 12
    HEADS = 13
    BIOMETRICS = 14
    SECURE_PIN_ENTRY = 15
    VERSION = 16


@dataclass(frozen=True, slots=True)
class Capability:
    """One entry of PDCAP. Level 0 means that the reader lacks the function."""

    level: int = 0
    count: int = 0


class Capabilities(Mapping[Function, Capability]):
    """PDCAP, with an entry for every `Function`."""

    def __init__(self, data: bytes) -> None:
        self._listed = {code: Capability(*rest) for code, *rest in struct.iter_unpack("3B", data)}

    def __getitem__(self, function: Function) -> Capability:
        if not min(Function) <= function <= max(Function):
            raise KeyError(function)
        return self._listed.get(function, Capability())

    def __iter__(self) -> Iterator[Function]:
        return iter(Function)

    def __len__(self) -> int:
        return len(Function)

    def __repr__(self) -> str:
        listed = ((function.name, it) for function, it in self.items() if it != Capability())
        return ", ".join(f"{name.lower()} {it.level}/{it.count}" for name, it in listed)

    def count(self, function: Function) -> int:
        """How many inputs, outputs, LEDs or the like the reader has."""
        return self[function].count if self[function].level else 0

    @property
    def longest_frame(self) -> int:
        """The most bytes that the reader takes in one frame."""
        size = self[Function.LONGEST_FRAME]
        return min(max(size.count << 8 | size.level, frames.LONGEST_FOR_ALL), frames.LONGEST)


@dataclass(frozen=True, slots=True)
class LocalStatus:
    """LSTATR."""

    tamper: bool
    power_fault: bool

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """From a reply's data."""
        return cls(*struct.unpack("??", data))


def states(data: bytes) -> tuple[bool, ...]:
    """Higher values are a supervised input's faults: a cut wire is no press of an exit button."""
    return tuple(value == 1 for value in data)


class Settings(NamedTuple):
    """COM."""

    address: int
    baudrate: int


def settings(data: bytes) -> Settings:
    return Settings(*struct.unpack("<BI", data))


class TransferFlag(IntFlag):
    INTERLEAVE = 1
    LEAVE_SESSION = 2
    REPORT_WAITING = 4


class TransferStatus(NamedTuple):
    """FTSTAT."""

    flags: int
    delay_ms: int
    status: int
    longest_piece: int


def transfer_status(data: bytes) -> TransferStatus:
    return TransferStatus(*struct.unpack("<BHhH", data))
