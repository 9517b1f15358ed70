"""Polls and MIFARE sessions on an RFID-M1."""

from typing import TYPE_CHECKING

from busmgr.cards import Card, Key, Uid
from busmgr.cards.uid import cascade_parts
from busmgr.readers.steps import CardSteps

if TYPE_CHECKING:
    from busmgr.readers.rfid_m1.handle import RfidM1


class M1Steps(CardSteps):
    def __init__(self, reader: "RfidM1") -> None:
        self._reader = reader

    async def scan(self) -> Card | None:
        return Card(await self._reader.hl_request())

    async def select(self, uid: Uid | None) -> Card | None:
        # Step by step, unlike a scan: this gives the ATQA, and can pick one card out of several.
        reader = self._reader
        atqa = await reader.request()
        wanted = cascade_parts(uid) if uid else []
        found = b""
        for level in 1, 2, 3:
            seen = await reader.anticollision(level)
            part = (
                wanted[level - 1] if seen.several_cards and wanted[level - 1 :] else seen.uid_part
            )
            if await reader.select(part, level):
                return Card(Uid(found + part), atqa=atqa)
            found += part[1:]
        return None

    async def rest(self) -> None:
        await self._reader.halt()

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        await self._reader.load_key(key)
        await self._reader.authenticate(card.uid, block, key.kind)

    async def read(self, block: int) -> bytes:
        return await self._reader.read_blocks(block)

    async def write(self, block: int, data: bytes) -> None:
        await self._reader.write_blocks(block, data)

    async def add(self, block: int, amount: int) -> None:
        change = self._reader.increment if amount >= 0 else self._reader.decrement
        await change(block, abs(amount))
        await self._reader.transfer(block)
