"""What a dump says about a card, whatever its format. Any of its bytes may not have been read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from busmgr.cards.card import Card
from busmgr.cards.key import KeyKind
from busmgr.cards.layout import BLOCK_SIZE, KEY_A, KEY_B, Layout, trailer_of
from busmgr.cards.pages import PAGE_SIZE, uid_in
from busmgr.cards.uid import Uid

Row = tuple[int | None, ...]
"""A block or a page, with None for each byte that was not read."""

KEY_PARTS: dict[KeyKind, slice] = {"A": KEY_A, "B": KEY_B}


def whole(row: Row) -> bytes | None:
    """Its bytes, if every one was read."""
    return None if None in row or not row else zero_filled(row)


def zero_filled(row: Row) -> bytes:
    """Its bytes, with zeros for those that were not read."""
    return bytes(byte or 0 for byte in row)


def card_in(makers: bytes) -> Card:
    """The UID and the SAK that most makers put in a Classic's block 0."""
    # After a 4-byte UID comes its XOR. A 7-byte one has none, and is followed by SAK and ATQA.
    is_long = makers[0] ^ makers[1] ^ makers[2] ^ makers[3] != makers[4] or (
        makers[8] & 0xC0 == 0x40 and makers[6] not in (0x02, 0x04)
    )
    return Card(Uid(makers[: 7 if is_long else 4]), sak=makers[7 if is_long else 5] & 0x7F)


@dataclass(frozen=True, slots=True)
class ClassicDump:
    """A MIFARE Classic card. `uid` is None if neither block 0 nor a heading gives it."""

    uid: Uid | None
    layout: Layout
    blocks: Mapping[int, Row] = field(repr=False)

    def block(self, number: int) -> Row:
        """One block, also if the file leaves it out."""
        return self.blocks.get(number, (None,) * BLOCK_SIZE)

    def secrets(self) -> Iterator[tuple[int, KeyKind, bytes]]:
        """Each known key, with its sector. A trailer of zeros stands for a sector not read."""
        for sector in self.layout.sectors:
            trailer = self.block(trailer_of(sector))
            for kind, part in KEY_PARTS.items():
                if any(trailer) and (secret := whole(trailer[part])):
                    yield sector, kind, secret


@dataclass(frozen=True, slots=True)
class TagDump:
    """An Ultralight or NTAG of `size` pages, of which the first two were read."""

    size: int
    pages: Mapping[int, Row] = field(repr=False)

    @property
    def uid(self) -> Uid:
        """From its first two pages."""
        return Uid(uid_in(self.page(0) + self.page(1)))

    def page(self, number: int) -> bytes:
        """One page, with zeros for what was not read."""
        return zero_filled(self.pages.get(number, (None,) * PAGE_SIZE))
