"""Reading a UID out of a reply, whatever the reader's flags have wrapped it in."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

from busmgr.cards import Card, Family, Uid
from busmgr.readers.acg.frames import is_version
from busmgr.readers.acg.registers import Configuration, Flag

PREFIXES: dict[bytes, Family] = {b"M": "iso14443a", b"Z": "iso14443b", b"S": "st"}
AIR_SPEEDS = {106: 0x0, 212: 0x2, 424: 0x4, 848: 0x8}
FRAME_SIZES = (16, 24, 32, 40, 48, 64, 96, 128, 256)

_UID_SIZES = (4, 7, 10)
_EXTENDED_TYPE_B_SIZE = 12
_ST_MARK = b"\x02\xd0"
_ST_CHIPS = (2, 3)  # SR176 and SRIX4K


@dataclass(frozen=True, slots=True)
class Activation:
    """A card after high-speed select. The reader gives the `ats` only under extended ID."""

    card: Card
    kbaud: int
    frame_size: int
    ats: bytes = b""


class TagFormat(NamedTuple):
    prefixed: bool = False
    extended: bool = False
    with_atqa: bool = False
    four_bytes: Family = "iso14443a"
    """What a bare 4-byte UID is taken for: nothing in it tells type A from type B."""

    @classmethod
    def under(cls, configuration: Configuration) -> Self:
        types = configuration.tag_types
        return cls(
            bool(configuration[Flag.NEW_SERIAL_MODE]),
            bool(configuration[Flag.EXTENDED_ID]),
            bool(configuration[Flag.REQA_EXTENDED_ID]),
            "iso14443b" if "iso14443b" in types and "iso14443a" not in types else "iso14443a",
        )

    def card(self, data: bytes) -> Card:
        """The live flags cannot be read, so a reply that is plainly in another format counts."""
        if is_version(data):
            raise ValueError("not a UID")
        card = self.read_strictly(data)
        if card is not None and not _doubtful(card) and _atqa_fits(card):
            return card
        others = (other.read_strictly(data) for other in _FORMATS)
        plausible = {c for c in others if c is not None and not _doubtful(c) and _atqa_fits(c)}
        if len(plausible) == 1:
            return plausible.pop()
        if card is None:
            raise ValueError("not a UID")
        return card

    def activation(self, data: bytes) -> Activation:
        body, (size, speed) = data[:-1], divmod(int.from_bytes(data[-1:]), 16)
        speeds = [kbaud for kbaud, code in AIR_SPEEDS.items() if code == speed]
        if not speeds or size >= len(FRAME_SIZES):
            raise ValueError("not a speed and a frame size")
        for end in range(len(body)) if self.extended else ():
            card = self.read_strictly(body[:end])
            # An ATS begins with its own length.
            if card is not None and card.family == "iso14443a" and body[end] == len(body) - end:
                return Activation(card, speeds[0], FRAME_SIZES[size], body[end:])
        return Activation(self.card(body), speeds[0], FRAME_SIZES[size])

    def read_strictly(self, data: bytes) -> Card | None:
        if not self.prefixed:
            readings = self._readings(data)
        else:
            readings = [c for c in self._readings(data[1:]) if c.family == PREFIXES.get(data[:1])]
        return max(readings, key=self._likelihood, default=None)

    def _readings(self, data: bytes) -> list[Card]:
        readings = []
        if not self.extended:
            if len(data) in _UID_SIZES:
                readings.append(Card(Uid(data)))
        elif self.with_atqa:
            if len(data) - 2 in _UID_SIZES:
                readings.append(Card(Uid(data[2:]), atqa=_atqa(data[:2])))
        elif (int.from_bytes(data[:1]), len(data) - 1) in enumerate(_UID_SIZES, 1):
            readings.append(Card(Uid(data[1:])))
        if len(data) == (_EXTENDED_TYPE_B_SIZE if self.extended else 4):
            readings.append(Card(Uid(data[:4]), "iso14443b"))
        if len(data) == 8:
            readings.append(Card(Uid(data), "st"))
        return readings

    def _likelihood(self, card: Card) -> int:
        if card.family == "st":
            # A 7-byte UID behind its cascade level can end in ST's mark by chance.
            return 0 if _doubtful(card) else 4 if _is_known_st_chip(card.uid) else 1
        return 2 + (card.family == self.four_bytes) if _atqa_fits(card) else 0


_FORMATS = [TagFormat(a, b, c) for a, b, c in product((False, True), repeat=3)]


def _atqa(data: bytes) -> int:
    """The card sends the low byte first, but the manual does not say that the reader does."""
    low_first = data[0] & 0x1F and not data[1] & 0xF0
    return int.from_bytes(data, "little" if low_first else "big")


def _atqa_fits(card: Card) -> bool:
    if card.atqa is None:
        return True
    size_bits = _UID_SIZES.index(len(card.uid)) << 6
    return card.atqa & 0xF0E0 == size_bits and (card.atqa & 0x1F).bit_count() == 1


def _is_known_st_chip(uid: Uid) -> bool:
    """The six bits beside the mark name the chip."""
    return uid[5 if uid.endswith(_ST_MARK) else 2] >> 2 in _ST_CHIPS


def _doubtful(card: Card) -> bool:
    """Eight bytes without ST's mark may be a 7-byte UID behind a prefix or a cascade level."""
    return card.family == "st" and _ST_MARK not in (card.uid[-2:], card.uid[1::-1])
