"""MIFARE Classic geometry: 32 sectors of 4 blocks, then 8 of 16, cut short on smaller cards."""

from enum import Enum

BLOCK_SIZE = 16
KEY_A, ACCESS, KEY_B = slice(0, 6), slice(6, 10), slice(10, 16)
"""The parts of a sector trailer that can be written apart."""
_SMALL_SECTORS = 32
_SMALL_BLOCKS = _SMALL_SECTORS * 4


class Layout(Enum):
    """A card size. The value is its number of sectors."""

    MINI = 5
    CLASSIC_1K = 16
    CLASSIC_4K = 40

    @property
    def sectors(self) -> range:
        """The numbers of its sectors."""
        return range(self.value)

    @property
    def blocks(self) -> range:
        """The numbers of its blocks."""
        return range(blocks_of(self.value - 1).stop)


def sector_of(block: int) -> int:
    """The sector that a block is in."""
    if not isinstance(block, int) or not 0 <= block <= 255:
        raise ValueError(f"block must be a whole number from 0 to 255, not {block!r}")
    if block < _SMALL_BLOCKS:
        return block // 4
    return _SMALL_SECTORS + (block - _SMALL_BLOCKS) // 16


def blocks_of(sector: int) -> range:
    """A sector's blocks, of which the last is its trailer."""
    if not isinstance(sector, int) or sector not in Layout.CLASSIC_4K.sectors:
        raise ValueError(f"sector must be a whole number from 0 to 39, not {sector!r}")
    if sector < _SMALL_SECTORS:
        return range(sector * 4, sector * 4 + 4)
    first = _SMALL_BLOCKS + (sector - _SMALL_SECTORS) * 16
    return range(first, first + 16)


def trailer_of(sector: int) -> int:
    """The block that holds a sector's keys and access bits."""
    return blocks_of(sector)[-1]


def is_trailer(block: int) -> bool:
    """Whether a block is the last of its sector."""
    return block == trailer_of(sector_of(block))
