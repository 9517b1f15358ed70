"""What a poll finds."""

from dataclasses import dataclass, field
from typing import Literal

from busmgr.cards.layout import Layout
from busmgr.cards.uid import CASCADE_TAG, Uid

Family = Literal["iso14443a", "iso14443b", "iso15693", "st"]

_LAYOUT_BY_SAK = {0x09: Layout.MINI, 0x08: Layout.CLASSIC_1K, 0x18: Layout.CLASSIC_4K}
_LAYOUT_BY_ATQA = {0x0004: Layout.CLASSIC_1K, 0x0002: Layout.CLASSIC_4K}
_ATQA_UID_SIZE_BITS = 0x00C0


@dataclass(frozen=True, slots=True)
class Card:
    """A card in a reader's field. `atqa` and `sak` are None unless the reader reports them."""

    uid: Uid
    family: Family = "iso14443a"
    atqa: int | None = field(default=None, compare=False)
    sak: int | None = field(default=None, compare=False)

    @property
    def partial(self) -> bool:
        """Whether `uid` is only the start of a longer UID, which many cards may share."""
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
        """The MIFARE Classic size the card announces. Without a SAK, a Mini looks like a 1K."""
        if self.sak in _LAYOUT_BY_SAK:
            return _LAYOUT_BY_SAK[self.sak]
        return None if self.atqa is None else _LAYOUT_BY_ATQA.get(self.atqa & ~_ATQA_UID_SIZE_BITS)
