"""The SL500's commands for SR176 and SRIX4K tags."""

from dataclasses import replace

from busmgr.cards import Uid
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb import results
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.sl500.driver import Sl500Driver

# A write that can change a password, a lock or a counter is never repeated.
_SR176_DATA_BLOCKS = range(4, 15)
_SRIX4K_DATA_BLOCKS = range(7, 128)


class StCommands(AabbReader):
    driver: Sl500Driver

    async def st_select(self) -> int:
        """Find and select an ST tag. Returns its chip ID (rf_st_select)."""
        return await self.driver.seek(c.ST_SELECT, afresh=True)

    async def st_complete(self) -> None:
        """Hide the selected tag from searches, until it loses the field (rf_st_completion)."""
        await self._call(c.ST_COMPLETE)
        self.driver.field_reset_due = False

    async def sr176_read(self, block: int) -> bytes:
        """The two bytes of block 0 to 15 (rf_sr176_readblock)."""
        return await self._call(c.SR176_READ, block)

    async def sr176_write(self, block: int, data: bytes) -> None:
        """Write the two bytes of a block (rf_sr176_writeblock)."""
        plain = block in _SR176_DATA_BLOCKS
        await self._call(c.SR176_WRITE if plain else c.SR176_WRITE.once(), block, data)

    async def sr176_protect(self, bits: int) -> None:
        """Lock blocks for good: bit n covers blocks 2n and 2n + 1 (rf_sr176_protectblock)."""
        await self._call(c.SR176_PROTECT, bits)

    async def srix4k_read(self, block: int) -> bytes:
        """The four bytes of a block (rf_srix4k_readblock)."""
        return await self._call(c.SRIX4K_READ, block)

    async def srix4k_write(self, block: int, data: bytes) -> None:
        """Write the four bytes of a block (rf_srix4k_writeblock)."""
        write = replace(c.SRIX4K_WRITE, decode=results.echo_of(data))
        await self._call(write if block in _SRIX4K_DATA_BLOCKS else write.once(), block, data)

    async def srix4k_uid(self) -> Uid:
        """The selected SRIX4K's 8-byte UID (rf_srix4k_getuid)."""
        return await self._call(c.SRIX4K_UID)
