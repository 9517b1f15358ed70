"""Card identifiers, and the notations that badges and door controllers use for them."""

from dataclasses import dataclass
from typing import Literal, Self

from busmgr.cards.hextext import as_bytes

CASCADE_TAG = 0x88
_RANDOM_TAG = 0x08


@dataclass(frozen=True, slots=True)
class Wiegand:
    """A Wiegand frame. `bits` includes both parity bits, first on the wire first."""

    facility: int
    number: int
    bits: str

    def __str__(self) -> str:
        return f"{self.facility},{self.number}"


class Uid(bytes):
    """A UID of 4, 7, 8 or 10 bytes, in the order the card sends them. `str()` is upper-case hex."""

    __slots__ = ()

    def __new__(cls, value: bytes | str) -> Self:
        raw = as_bytes(value, "a UID")
        if len(raw) not in (4, 7, 8, 10):
            raise ValueError(f"a UID has 4, 7, 8 or 10 bytes, not {len(raw)}")
        return super().__new__(cls, raw)

    @classmethod
    def of_any_length(cls, value: bytes | str) -> Self:
        """The bytes of a card that an OSDP reader gives, which need not be a chip's UID."""
        return bytes.__new__(cls, as_bytes(value, "a card's number"))

    def __reduce__(self) -> tuple[object, ...]:
        return self.of_any_length, (bytes(self),)

    def __str__(self) -> str:
        return self.hex().upper()

    def __repr__(self) -> str:
        return f"Uid('{self}')"

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def is_random(self) -> bool:
        """Whether the card makes up a new UID for each tap, as phones do."""
        return len(self) == 4 and self[0] == _RANDOM_TAG

    def decimal(self, byteorder: Literal["big", "little"] = "big") -> int:
        """The whole UID as a number. Badges are printed in either order."""
        return int.from_bytes(self, byteorder)

    def wiegand(
        self, length: Literal[26, 34], byteorder: Literal["big", "little"] = "big"
    ) -> Wiegand:
        """Shorten `decimal(byteorder)` to its low 24 or 32 bits. Two cards may share the result."""
        if length not in (26, 34):
            raise ValueError(f"a Wiegand frame has 26 or 34 bits, not {length!r}")
        width = length - 2
        data = self.decimal(byteorder) % (1 << width)
        first, second = divmod(data, 1 << width // 2)
        even, odd = first.bit_count() % 2, 1 - second.bit_count() % 2
        return Wiegand(data >> 16, data & 0xFFFF, f"{even}{data:0{width}b}{odd}")


def cascade_parts(uid: bytes) -> list[bytes]:
    """Split an ISO 14443A UID into the four bytes exchanged at each cascade level."""
    parts = []
    while len(uid) > 4:
        parts.append(bytes([CASCADE_TAG]) + uid[:3])
        uid = uid[3:]
    return [*parts, bytes(uid)]
