"""What a poll finds."""

from dataclasses import dataclass, field
from typing import Literal

from busmgr.cards.layout import Layout
from busmgr.cards.uid import CASCADE_TAG, Uid

Family = Literal["iso14443a", "iso14443b", "iso15693", "st"]

_LAYOUT_BY_SAK = {
    0x09: Layout.MINI,
    # Infineon's chips add 0x80, and processor cards that stand in for a Classic add 0x20.
    **dict.fromkeys((0x08, 0x28, 0x88), Layout.CLASSIC_1K),
    **dict.fromkeys((0x18, 0x38, 0x98), Layout.CLASSIC_4K),
}
_LAYOUT_BY_ATQA = {0x0004: Layout.CLASSIC_1K, 0x0002: Layout.CLASSIC_4K}
_ATQA_UID_SIZE_BITS = 0x00C0
_TYPE_BY_LAYOUT = {
    Layout.MINI: "mifare-mini",
    Layout.CLASSIC_1K: "mifare-classic-1k",
    Layout.CLASSIC_4K: "mifare-classic-4k",
}
_TYPE_BY_SAK = {0x00: "ultralight", 0x20: "iso14443-4"}
# With the length of UID that each announces: one that differs came from a second card.
# 0x0044 is not here: it fits an Ultralight and a Classic with a 7-byte UID alike.
_TYPE_BY_ATQA: dict[tuple[int | None, int], str] = {
    (0x0004, 4): "mifare-classic-1k",
    (0x0002, 4): "mifare-classic-4k",
    (0x0042, 7): "mifare-classic-4k",
    (0x0344, 7): "desfire",
}


@dataclass(frozen=True, slots=True)
class Card:
    """A card in a reader's field. `atqa` and `sak` are None unless the reader reports them."""

    uid: Uid
    family: Family | Literal["unknown"] = "iso14443a"
    atqa: int | None = field(default=None, compare=False)
    sak: int | None = field(default=None, compare=False)
    bits: int | None = None
    """From OSDP, where `family` is "unknown": how many bits of `uid` count, from the top."""
    facility: int | None = field(default=None, compare=False)
    number: int | None = field(default=None, compare=False)
    """With `facility`, where those bits are in a known format and its parity holds."""

    @property
    def type(self) -> str | None:
        """What the card announces, such as "mifare-classic-1k". None if it is not known.

        "ultralight" includes NTAG. Without a SAK, a Mini looks like a 1K.
        """
        if self.family != "iso14443a":
            return None if self.family == "unknown" else self.family
        by_atqa = _TYPE_BY_ATQA.get((self.atqa, len(self.uid)))
        if self.sak is None:
            return None if self.is_random else by_atqa  # a phone may give any ATQA
        if self.sak in _LAYOUT_BY_SAK:
            return _TYPE_BY_LAYOUT[_LAYOUT_BY_SAK[self.sak]]
        return by_atqa if (by_atqa, self.sak) == ("desfire", 0x20) else _TYPE_BY_SAK.get(self.sak)

    @property
    def partial(self) -> bool:
        """Whether `uid` is only the start of a longer UID, which many cards may share."""
        if self.atqa is not None and not self.atqa & _ATQA_UID_SIZE_BITS:
            return False  # against the standard, a few whole UIDs begin with the cascade tag
        return self.family == "iso14443a" and len(self.uid) == 4 and self.uid[0] == CASCADE_TAG

    def could_be(self, other: "Card | None") -> bool:
        """Whether both may be one card. A phone makes up a new UID each time that it is woken."""
        return other is not None and (self == other or (self.is_random and other.is_random))

    @property
    def is_random(self) -> bool:
        """Whether its UID is made up anew at each activation."""
        return self.family == "iso14443a" and self.uid.is_random

    @property
    def layout(self) -> Layout | None:
        """The MIFARE Classic size the card announces, should it be a Classic.

        Without a SAK, a Mini looks like a 1K, and so does an Ultralight: see `type`.
        """
        if self.sak in _LAYOUT_BY_SAK:
            return _LAYOUT_BY_SAK[self.sak]
        if self.atqa is None or self.sak in _TYPE_BY_SAK:
            return None
        return _LAYOUT_BY_ATQA.get(self.atqa & ~_ATQA_UID_SIZE_BITS)
