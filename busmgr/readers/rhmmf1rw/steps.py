"""Polls and MIFARE sessions on an RHMMF1RW."""

from typing import TYPE_CHECKING

from busmgr.cards import Card, Key, Uid, sector_of, trailer_of
from busmgr.errors import ReaderError, UnsupportedError
from busmgr.readers.steps import CardSteps

if TYPE_CHECKING:
    from busmgr.readers.rhmmf1rw.handle import Rhmmf1rw


class RhSteps(CardSteps):
    def __init__(self, reader: "Rhmmf1rw") -> None:
        self._reader = reader
        self._counts_in_fours = False

    async def scan(self) -> Card | None:
        reader = self._reader
        if reader._dormant:
            await reader._knock()
            return None
        card = await self._identify()
        reader._suspect_restart()  # should the card vanish, the reader may be the cause
        return card

    async def select(self, uid: Uid | None) -> Card | None:
        if uid is not None:
            self._require_short(Card(uid))
        card = await self._identify()
        if uid is not None and uid != card.uid:
            card = Card(uid)  # it may have lost the anticollision, and the ATQA may not be its own
        self._require_short(card)
        await self._reader.select(card.uid)
        return card

    async def rest(self) -> None:
        if not self._reader._dormant:
            await self._reader.halt()

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        """Firmware may number a 4K card's big sectors as the card does, or in fours of blocks."""
        sector = sector_of(block)
        if sector <= 32:  # up to here, the two agree
            await self._reader.authenticate(sector, key)
            return
        try:
            await self._open_big_sector(sector, key, self._counts_in_fours)
        except ReaderError as refusal:
            await self._reader._select(card.uid)
            try:
                await self._open_big_sector(sector, key, not self._counts_in_fours)
            except ReaderError:
                raise refusal from None
            self._counts_in_fours = not self._counts_in_fours

    async def read(self, block: int) -> bytes:
        return await self._reader.read_block(block)

    async def write(self, block: int, data: bytes) -> None:
        await self._reader.write_block(block, data)

    async def add(self, block: int, amount: int) -> None:
        await self._reader.change_value(block, amount)

    async def _identify(self) -> Card:
        atqa = await self._reader.request()
        return Card(Uid(await self._reader.anticollision()), atqa=atqa)

    async def _open_big_sector(self, sector: int, key: Key, in_fours: bool) -> None:
        trailer = trailer_of(sector)
        await self._reader.authenticate(trailer // 4 if in_fours else sector, key)
        # The wrong numbering can open another sector that has the same key.
        await self._reader.read_block(trailer)

    def _require_short(self, card: Card) -> None:
        if card.partial or len(card.uid) > 4:
            problem = UnsupportedError(
                f"card {card.uid} has a UID of more than 4 bytes, which this reader cannot "
                "select; use another model, or cards with 4-byte UIDs"
            )
            raise self._reader._here(problem, "select")
