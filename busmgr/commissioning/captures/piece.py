"""What decoding gives: one frame or one run of other bytes, fit to be shown."""

from dataclasses import dataclass, fields, is_dataclass, replace
from enum import Enum

from busmgr.cards import Card

KINDS = ("request", "reply", "control", "unknown")


@dataclass(frozen=True, slots=True)
class Piece:
    """A frame, or a run of bytes that is none. It holds nothing secret."""

    offset: int
    size: int
    kind: str
    """One of `KINDS`."""
    frame: str | None
    """In hex, or None if it is hidden."""
    command: str | None = None
    address: int | None = None
    status: str | None = None
    data: str | None = None
    value: str | None = None
    problem: str | None = None
    checksum_at: int | None = None
    """The offset of a checksum that is wrong."""
    line: int | None = None
    """The line of the capture on which it starts."""
    time: str | None = None
    delay: float | None = None
    """Seconds from the start of the request to the start of this reply."""
    source: str | None = None
    """The port or reader, in a capture of several."""

    def meaning(self) -> str:
        """What it carries, in words."""
        data = self.data and f"data {self.data}"
        hidden = "contents hidden" if self.frame is None else None
        return ", ".join(filter(None, (self.status, self.value or data or hidden)))

    def moved_to(self, offset: int) -> "Piece":
        """The same piece at another offset."""
        at = None if self.checksum_at is None else self.checksum_at - self.offset + offset
        return replace(self, offset=offset, checksum_at=at)

    def record(self) -> dict[str, object]:
        """Its fields by name, for JSON."""
        return {name: getattr(self, name) for name in _FIELDS}


_FIELDS = [field.name for field in fields(Piece)]


def spaced(data: bytes) -> str:
    return data.hex(" ").upper()


def in_words(value: object) -> str | None:
    """What a command's decoder returned."""
    if value is None:
        return None
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value} (0x{value:X})" if value > 9 else str(value)
    if isinstance(value, Card):
        return str(value.uid)
    if is_dataclass(value):
        named = ((item.name, in_words(getattr(value, item.name))) for item in fields(value))
        return ", ".join(f"{name.replace('_', ' ')} {text}" for name, text in named if text)
    if isinstance(value, list | tuple):
        return "; ".join(filter(None, map(in_words, value)))
    return str(value)
