"""The commands that find a card. Run a sequence of card commands inside `reader.hold()`."""

from busmgr.cards import Card, Uid
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.driver import AcgDriver
from busmgr.readers.handle import Reader


class SelectCommands(Reader):
    driver: AcgDriver

    async def select(self, uid: bytes | str | None = None) -> Card:
        """Select the card in the field, or with `uid` one of several by Multi-Tag Select."""
        if uid is not None:
            return await self.driver.select_one(Uid(uid))
        async with self._channel.hold():
            return await self.driver.scan()

    async def list_tags(self) -> list[Card]:
        """Multi-Tag List: every card in the field, up to 30."""
        return await self.driver.list_tags()

    async def halt(self) -> None:
        """Quiet: halt the selected card until the next field reset, which any select makes."""
        await self._call(c.HALT)
