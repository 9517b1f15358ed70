"""The SL500's commands for ISO 15693 tags."""

from typing import Any

from busmgr.errors import NoCardError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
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
        """Every tag that is not quiet. An empty field gives an empty list."""
        return await self._list_tags(c.INVENTORY)

    async def iso15693_inventory_one(self) -> VicinityTag:
        """The only tag in the field."""
        return await self.driver.seek(c.INVENTORY_ONE)

    async def iso15693_stay_quiet(self, uid: bytes | str) -> None:
        """Hide a tag from inventories and polls, until it is reset or leaves the field."""
        await self._call(c.STAY_QUIET, uid)

    async def iso15693_select(self, uid: bytes | str) -> None:
        await self._call(c.SELECT_TAG, uid)

    async def iso15693_reset_to_ready(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.RESET_TO_READY, (tag, option))

    async def iso15693_read(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> bytes:
        """With `option`, a byte that says whether it is locked comes before each block."""
        if option:
            _count_with_locks(count)
        return await self._call(c.READ_TAG, (tag, option), block, count)

    async def iso15693_write(
        self, tag: bytes | str, block: int, data: bytes, *, option: bool = False
    ) -> None:
        await self._call(c.WRITE_TAG, (tag, option), block, data)

    async def iso15693_lock_block(
        self, tag: bytes | str, block: int, *, option: bool = False
    ) -> None:
        await self._call(c.LOCK_BLOCK, (tag, option), block)

    async def iso15693_write_afi(self, tag: bytes | str, afi: int, *, option: bool = False) -> None:
        await self._call(c.WRITE_AFI, (tag, option), afi)

    async def iso15693_lock_afi(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.LOCK_AFI, (tag, option))

    async def iso15693_write_dsfid(
        self, tag: bytes | str, dsfid: int, *, option: bool = False
    ) -> None:
        await self._call(c.WRITE_DSFID, (tag, option), dsfid)

    async def iso15693_lock_dsfid(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.LOCK_DSFID, (tag, option))

    async def iso15693_system_information(
        self, tag: bytes | str, *, option: bool = False
    ) -> SystemInformation:
        return await self._call(c.SYSTEM_INFORMATION, (tag, option))

    async def iso15693_block_security(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> list[bool]:
        """Whether each block is locked."""
        states = await self._call(c.BLOCK_SECURITY, (tag, option), block, count)
        return [bool(state & 1) for state in states]

    async def srf55v_inventory(self, afi: int = 0) -> list[VicinityTag]:
        """The Infineon tags of one application family, or with 0 of all."""
        return await self._list_tags(c.SRF55V_INVENTORY, afi)

    async def srf55v_read(self, uid: bytes | str, page: int) -> bytes:
        """Eight bytes from an Infineon tag."""
        return await self._call(c.SRF55V_READ, uid, page)

    async def _list_tags(
        self, command: Command[list[VicinityTag]], *values: Any
    ) -> list[VicinityTag]:
        try:
            return await self.driver.seek(command, *values)
        except NoCardError:
            return []
