"""How a driver declares its commands and status codes."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Generic, Self, TypeVar

from busmgr.bus import Operation, Repeat
from busmgr.errors import ReaderError
from busmgr.readers.fields import Decoder, Field

T = TypeVar("T")


@dataclass(frozen=True, slots=True, kw_only=True)
class Command(Operation, Generic[T]):
    """Everything about one command. `name` is the manual's."""

    code: bytes
    fields: tuple[Field, ...] = ()
    """One encoder for each argument, in wire order."""
    decode: Decoder[T]
    reply_size: int = 0
    """The most data bytes in a reply, framing aside."""
    device_time: float
    """The longest that the reader may take to start answering."""
    usual_time: float | None = None
    """For `Send.usual_time`: what most readers need, where the manual allows far more."""

    def encode(self, values: tuple[Any, ...]) -> bytes:
        return b"".join([encode(value) for encode, value in zip(self.fields, values, strict=True)])

    def once(self) -> Self:
        """This command with arguments that make it unsafe to repeat, such as a sector trailer."""
        return replace(self, repeat=Repeat.NEVER)


class VendorStatus(IntEnum):
    """Base for a table of status codes, each declared as `NAME = code, meaning[, error class]`."""

    message: str
    error_class: type[ReaderError]

    def __new__(cls, code: int, meaning: str = "", error: type[ReaderError] = ReaderError) -> Self:
        member = int.__new__(cls, code)
        member._value_, member.error_class = code, error
        return member

    def __init__(self, code: int, meaning: str = "", error: object = None) -> None:
        self.message = f"{meaning} ({self.name}, 0x{code:02X})"

    @classmethod
    def error_for(cls, code: int) -> ReaderError:
        # Every empty poll comes this way, and calling the enum is ten times slower.
        status = cls._value2member_map_.get(code)
        if not isinstance(status, VendorStatus):
            return ReaderError(f"refused with status 0x{code:02X}, which no manual lists", code)
        return status.error_class(status.message, status)
