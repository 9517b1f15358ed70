"""The SL500's commands for ISO 15693 tags."""

from dataclasses import replace
from typing import Any

from busmgr.cards.hextext import as_bytes
from busmgr.errors import NoCardError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb import results
from busmgr.readers.aabb.frames import MAX_DATA
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.results import SystemInformation, VicinityTag
from busmgr.readers.aabb.sl500.driver import Sl500Driver
from busmgr.readers.command import Command

_count_with_locks = fields.byte("with option, count", 1, MAX_DATA // 5)


class Iso15693Commands(AabbReader):
    driver: Sl500Driver

    # `tag` is a UID, "selected" for the selected tag, or "any" for whichever hears.
    # `option` sets the standard's option flag, which some makes need for writes and locks.

    async def iso15693_inventory(self) -> list[VicinityTag]:
        """Every tag that is not quiet, or an empty list (ISO15693_Inventorys)."""
        return await self._list_tags(c.INVENTORY)

    async def iso15693_inventory_one(self) -> VicinityTag:
        """The only tag in the field (ISO15693_Inventory)."""
        return await self.driver.seek(c.INVENTORY_ONE)

    async def iso15693_stay_quiet(self, uid: bytes | str) -> None:
        """Hide a tag from inventories and polls until it is reset (ISO15693_Stay_Quiet)."""
        await self._call(c.STAY_QUIET, uid)

    async def iso15693_select(self, uid: bytes | str) -> None:
        """Make this the tag that "selected" means (ISO15693_Select)."""
        await self._call(c.SELECT_TAG, uid)

    async def iso15693_reset_to_ready(self, tag: bytes | str, *, option: bool = False) -> None:
        """End a tag's quiet or selected state (ISO15693_Reset_To_Ready)."""
        await self._call(c.RESET_TO_READY, (tag, option))

    async def iso15693_read(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> bytes:
        """Read `count` blocks, with `option` each behind its lock byte (ISO15693_Read)."""
        if option:
            _count_with_locks(count)
        read = replace(c.READ_TAG, decode=results.blocks(count, bool(option)))
        return await self._call(read, (tag, option), block, count)

    async def iso15693_write(
        self, tag: bytes | str, block: int, data: bytes, *, option: bool = False
    ) -> None:
        """Write a block of four bytes (ISO15693_Write)."""
        await self._call(c.WRITE_TAG, (tag, option), block, data)

    async def iso15693_lock_block(
        self, tag: bytes | str, block: int, *, option: bool = False
    ) -> None:
        """Make a block read-only for good (ISO15693_Lock_Block)."""
        await self._call(c.LOCK_BLOCK, (tag, option), block)

    async def iso15693_write_afi(self, tag: bytes | str, afi: int, *, option: bool = False) -> None:
        """Set the application family byte (ISO15693_Write_AFI)."""
        await self._call(c.WRITE_AFI, (tag, option), afi)

    async def iso15693_lock_afi(self, tag: bytes | str, *, option: bool = False) -> None:
        """Make the application family byte read-only for good (ISO15693_Lock_AFI)."""
        await self._call(c.LOCK_AFI, (tag, option))

    async def iso15693_write_dsfid(
        self, tag: bytes | str, dsfid: int, *, option: bool = False
    ) -> None:
        """Set the storage format byte (ISO15693_Write_DSFID)."""
        await self._call(c.WRITE_DSFID, (tag, option), dsfid)

    async def iso15693_lock_dsfid(self, tag: bytes | str, *, option: bool = False) -> None:
        """Make the storage format byte read-only for good (ISO15693_Lock_DSFID)."""
        await self._call(c.LOCK_DSFID, (tag, option))

    async def iso15693_system_information(
        self, tag: bytes | str, *, option: bool = False
    ) -> SystemInformation:
        """What a tag says of itself (ISO15693_Get_System_Information)."""
        ask = c.SYSTEM_INFORMATION
        if tag not in ("selected", "any"):
            ask = replace(ask, decode=results.system_information_of(as_bytes(tag, "uid")))
        return await self._call(ask, (tag, option))

    async def iso15693_block_security(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> list[bool]:
        """Whether each of `count` blocks is locked (ISO15693_Get_Block_Security)."""
        ask = replace(c.BLOCK_SECURITY, decode=fields.exactly(count))
        states = await self._call(ask, (tag, option), block, count)
        return [bool(state & 1) for state in states]

    async def srf55v_inventory(self, afi: int = 0) -> list[VicinityTag]:
        """The Infineon tags of one application family, or with 0 of all (SRF55V_Inventorys)."""
        return await self._list_tags(c.SRF55V_INVENTORY, afi)

    async def srf55v_read(self, uid: bytes | str, page: int) -> bytes:
        """A page of eight bytes from an Infineon tag (Srf55vp_Read)."""
        return await self._call(c.SRF55V_READ, uid, page)

    async def _list_tags(
        self, command: Command[list[VicinityTag]], *values: Any
    ) -> list[VicinityTag]:
        try:
            return await self.driver.seek(command, *values)
        except NoCardError:
            return []
