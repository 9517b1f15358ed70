"""The SL500's commands for SR176 and SRIX4K tags."""

from busmgr.cards import Uid
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.sl500.driver import Sl500Driver

# A write that can change a password, a lock or a counter is never repeated.
_SR176_DATA_BLOCKS = range(4, 15)
_SRIX4K_DATA_BLOCKS = range(7, 128)


class StCommands(AabbReader):
    driver: Sl500Driver

    async def st_select(self) -> int:
        """Find and select a card. Returns its chip ID."""
        return await self.driver.seek(c.ST_SELECT, afresh=True)

    async def st_complete(self) -> None:
        """Hide the selected card from `st_select` and polls, until it loses the field."""
        await self._call(c.ST_COMPLETE)
        self.driver.field_reset_due = False

    async def sr176_read(self, block: int) -> bytes:
        return await self._call(c.SR176_READ, block)

    async def sr176_write(self, block: int, data: bytes) -> None:
        plain = block in _SR176_DATA_BLOCKS
        await self._call(c.SR176_WRITE if plain else c.SR176_WRITE.once(), block, data)

    async def sr176_protect(self, bits: int) -> None:
        """Make blocks read-only for good. Bit n covers blocks 2n and 2n + 1."""
        await self._call(c.SR176_PROTECT, bits)

    async def srix4k_read(self, block: int) -> bytes:
        return await self._call(c.SRIX4K_READ, block)

    async def srix4k_write(self, block: int, data: bytes) -> None:
        plain = block in _SRIX4K_DATA_BLOCKS
        await self._call(c.SRIX4K_WRITE if plain else c.SRIX4K_WRITE.once(), block, data)

    async def srix4k_uid(self) -> Uid:
        return await self._call(c.SRIX4K_UID)
