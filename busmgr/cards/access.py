"""The access bits in bytes 6 to 8 of a MIFARE Classic sector trailer."""

from dataclasses import astuple, dataclass
from typing import NamedTuple, Self

from busmgr.cards.hextext import as_bytes
from busmgr.cards.layout import blocks_of, is_trailer, sector_of


class DataRights(NamedTuple):
    """Which keys may do what to a data block: "A", "B", "AB", or "" for neither."""

    read: str
    write: str
    increment: str
    decrement: str  # also transfer and restore


class TrailerRights(NamedTuple):
    """Which keys may do what to a trailer. Key A can never be read."""

    write_key_a: str
    read_access: str
    write_access: str
    read_key_b: str  # a key B that can be read opens nothing
    write_key_b: str


_DATA_RIGHTS = {
    0b000: DataRights("AB", "AB", "AB", "AB"),
    0b001: DataRights("AB", "", "", "AB"),
    0b010: DataRights("AB", "", "", ""),
    0b011: DataRights("B", "B", "", ""),
    0b100: DataRights("AB", "B", "", ""),
    0b101: DataRights("B", "", "", ""),
    0b110: DataRights("AB", "B", "B", "AB"),
    0b111: DataRights("", "", "", ""),
}
_TRAILER_RIGHTS = {
    0b000: TrailerRights("A", "A", "", "A", "A"),
    0b001: TrailerRights("A", "A", "A", "A", "A"),
    0b010: TrailerRights("", "A", "", "A", ""),
    0b011: TrailerRights("B", "AB", "B", "", "B"),
    0b100: TrailerRights("B", "AB", "", "", "B"),
    0b101: TrailerRights("", "AB", "B", "", ""),
    0b110: TrailerRights("", "AB", "", "", ""),
    0b111: TrailerRights("", "AB", "", "", ""),
}


@dataclass(frozen=True, slots=True)
class AccessBits:
    """A sector's four conditions, each the bits C1 C2 C3. The defaults are a new card's.

    In a 16-block sector each data condition covers five blocks.
    """

    data0: int = 0b000
    data1: int = 0b000
    data2: int = 0b000
    trailer: int = 0b001

    def __post_init__(self) -> None:
        if not all(isinstance(bits, int) and 0 <= bits <= 7 for bits in astuple(self)):
            raise ValueError("each access condition is three bits, 0b000 to 0b111")

    @classmethod
    def from_bytes(cls, data: bytes | str) -> Self:
        """From bytes 6 to 8 of a trailer. Raises `ValueError` if the inverted copies differ."""
        raw = as_bytes(data, "access bits")
        if len(raw) != 3:
            raise ValueError(f"access bits take 3 bytes, not {len(raw)}")
        c1, c2, c3 = raw[1] >> 4, raw[2] & 0x0F, raw[2] >> 4
        bits = cls(*((c1 >> n & 1) << 2 | (c2 >> n & 1) << 1 | c3 >> n & 1 for n in range(4)))
        if bytes(bits) != raw:
            raise ValueError(
                "malformed access bits: the inverted copies do not match, "
                "and writing them would destroy the sector"
            )
        return bits

    def __bytes__(self) -> bytes:
        conditions = (self.data0, self.data1, self.data2, self.trailer)
        c1, c2, c3 = (
            sum((bits >> shift & 1) << n for n, bits in enumerate(conditions))
            for shift in (2, 1, 0)
        )
        return bytes([(c2 << 4 | c1) ^ 0xFF, c1 << 4 | c3 ^ 0x0F, c3 << 4 | c2])

    def data_rights(self, block: int) -> DataRights:
        """The rights to a data block, given by its number on the card."""
        if is_trailer(block):
            raise ValueError(f"block {block} is a sector trailer; see trailer_rights")
        blocks = blocks_of(sector_of(block))
        group = blocks.index(block) // (len(blocks) // 3)
        return _DATA_RIGHTS[(self.data0, self.data1, self.data2)[group]]

    @property
    def trailer_rights(self) -> TrailerRights:
        """The rights to the trailer itself."""
        return _TRAILER_RIGHTS[self.trailer]
