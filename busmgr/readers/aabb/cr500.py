"""The CR500: its handle, and a driver for firmware that ignores its address."""

from contextlib import suppress

from busmgr.cards import Key, KeyKind
from busmgr.errors import LOST_REPLY, UnsupportedError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.driver import AabbDriver
from busmgr.readers.aabb.handle import AabbReader


class Cr500Driver(AabbDriver):
    may_ignore_address = True

    async def confirm_address(self, address: int) -> None:
        if not await self._has_taken(address):
            problem = UnsupportedError(
                f"the reader acknowledged address {address} and did not take it: this firmware "
                "cannot be renumbered, so give it a line of its own"
            )
            raise self.channel.here(problem, c.SET_ADDRESS.name)

    async def _has_taken(self, address: int) -> bool:
        with suppress(*LOST_REPLY):
            return await self.set_up.roll_call(address) == address
        with suppress(*LOST_REPLY):
            return await self.set_up.roll_call(self.channel.address or 0) == address
        return True  # silent at both addresses, so the acknowledgement is all there is to go on


class Cr500(AabbReader):
    """A CR500, or a module that speaks its protocol, at an address from 1 to 65534."""

    model = "cr500"
    driver_class = Cr500Driver

    async def set_working_status(self, status: int) -> None:
        """Set reader working status: the manual has it unused, so expect a refusal."""
        await self._call(c.SET_WORKING_STATUS, status)

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a key, without its kind, in slot 0 to 31 (Write key store in RC500 EEPROM)."""
        await self._call(c.STORE_KEY, fields.require_key(key).kind, slot, key)

    async def authenticate_stored(self, block: int, slot: int, kind: KeyKind = "A") -> None:
        """Open a block's sector with the key in a slot (Mifare Authentication 1)."""
        await self._call(c.AUTHENTICATE_STORED, kind, block, slot)
