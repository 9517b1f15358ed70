"""The SL500's commands for ISO 14443B cards."""

from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.results import Atqb
from busmgr.readers.aabb.sl500.driver import Sl500Driver

# A write that can change a password, a lock or a counter is never repeated.
_AT88_PASSWORD_PAGE = 3


class TypeBCommands(AabbReader):
    driver: Sl500Driver

    # For an AT88RF020, call `set_card_type("at88rf020")` first.

    async def request_b(self, wake_all: bool = True) -> Atqb:
        """Wake a type B card, a halted one too with `wake_all`, and select it (rf_atqb)."""
        command = c.REQUEST_AT88 if self.driver.wants_at88rf020 else c.REQUEST_B
        return await self.driver.seek(command, wake_all, afresh=wake_all)

    async def at88rf020_authenticate(self, password: bytes | str) -> None:
        """Give the selected AT88RF020 its 8-byte password (rf_at020_check)."""
        await self._call(c.AT88_AUTHENTICATE, password)

    async def at88rf020_read(self, page: int) -> bytes:
        """The eight bytes of page 0 to 31 (rf_at020_read)."""
        return await self._call(c.AT88_READ, page)

    async def at88rf020_write(self, page: int, data: bytes) -> None:
        """Write the eight bytes of a page (rf_at020_write)."""
        plain = page != _AT88_PASSWORD_PAGE
        await self._call(c.AT88_WRITE if plain else c.AT88_WRITE.once(), page, data)

    async def at88rf020_lock(self, bits: bytes) -> None:
        """Make pages read-only for good: four bytes, with a bit for each page (rf_at020_lock)."""
        await self._call(c.AT88_LOCK, bits)

    async def at88rf020_count(self, signature: bytes) -> None:
        """Advance the card's counter, storing six bytes beside it (rf_at020_count)."""
        await self._call(c.AT88_COUNT, signature)

    async def at88rf020_deselect(self) -> None:
        """Halt the selected card (rf_at020_deselect, which the manual leaves out)."""
        await self._call(c.AT88_DESELECT)
