"""The commands for the selected MIFARE or ST card, with none of a session's safeguards."""

from typing import Literal

from busmgr.cards import Key, KeyKind, is_trailer
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.driver import AcgDriver, login_sector
from busmgr.readers.handle import Reader

_first_slot = fields.choice("kind", {"A": 0x10, "B": 0x30})


class MemoryCardCommands(Reader):
    driver: AcgDriver

    async def authenticate(self, block: int, key: Key) -> None:
        """Login, to the sector that holds `block`."""
        await self._call(c.LOGIN, login_sector(block), fields.require_key(key).kind, key)

    async def authenticate_stored(self, block: int, slot: int, kind: KeyKind = "A") -> None:
        """Login, with a key from `store_key`."""
        key_type = _first_slot(kind)[0] + c.slot(slot)[0]
        await self._call(c.LOGIN_STORED, login_sector(block), key_type)

    async def authenticate_transport(self, block: int, key: Literal["A", "B", "FF"] = "FF") -> None:
        """Login, with a maker's key: A0A1A2A3A4A5 as A, B0B1B2B3B4B5 as B, or all FF as A."""
        await self._call(c.LOGIN_TRANSPORT, login_sector(block), key)

    async def read_block(self, block: int) -> bytes:
        """Read Block: sixteen bytes of a MIFARE card, four of an SRIX4K, or two of an SR176."""
        return await self._call(c.READ, block)

    async def write_block(self, block: int, data: bytes) -> None:
        """Write Block: as many bytes as `read_block` gives, checked by reading them back.

        So a sector trailer, whose keys read as zeros, may be written and still be refused.
        """
        await self.driver.write_block(block, data)

    async def read_value(self, block: int) -> int:
        """Read Value Block: its signed 32-bit value."""
        return await self._call(c.READ_VALUE, block)

    async def init_value(self, block: int, value: int) -> None:
        """Write Value Block: format a block to hold this value, checked by reading it back."""
        await self._call(c.WRITE_VALUE, _not_a_trailer(block), value)

    async def increment(self, block: int, amount: int) -> int:
        """Increment Value Block: commits at once, and returns the new value."""
        return await self._call(c.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> int:
        """Decrement Value Block: commits at once, and returns the new value."""
        return await self._call(c.DECREMENT, block, amount)

    async def copy_value(self, block: int, target: int) -> int:
        """Copy Value Block, to another block of its sector. Returns the value."""
        return await self._call(c.COPY_VALUE, block, _not_a_trailer(target))

    async def sr176_lock(self, block: int) -> None:
        """Lock Block: make it and its pair read-only for good, from the next select on."""
        await self._call(c.LOCK, block)


def _not_a_trailer(block: int) -> int:
    if is_trailer(block):
        raise ValueError(f"block {block} is a sector trailer, which a value must not replace")
    return block
