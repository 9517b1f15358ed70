"""Polls and MIFARE sessions on a CR500 or an SL500."""

from typing import TYPE_CHECKING

from busmgr.cards import Card, Family, Key, Uid
from busmgr.cards.uid import CASCADE_TAG
from busmgr.errors import NoCardError, ReaderError, UnsupportedError
from busmgr.readers.aabb import commands as c
from busmgr.readers.steps import CardSteps

if TYPE_CHECKING:
    from busmgr.readers.aabb.handle import AabbReader
    from busmgr.readers.aabb.sl500 import Sl500

_UID_SIZE_BITS, _DOUBLE_SIZE, _TRIPLE_SIZE = 0xC0, 0x40, 0x80
_SR176_UID_BLOCKS = range(4)


class TypeASteps(CardSteps):
    def __init__(self, reader: "AabbReader") -> None:
        self._reader = reader

    async def scan(self) -> Card | None:
        return await self._identify(None, select=False)

    async def select(self, uid: Uid | None) -> Card | None:
        card = await self._identify(uid, select=True)
        if card.partial:
            problem = f"the {self._reader.model} cannot select a card with a 10-byte UID"
            raise self._reader._here(UnsupportedError(problem), "select")
        return card

    async def rest(self) -> None:
        # Not `_call`: a halt that is refused with "no card" says nothing about the field.
        await self._reader._run(c.HALT)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        await self._reader.authenticate(block, key)

    async def read(self, block: int) -> bytes:
        return await self._reader.read_block(block)

    async def write(self, block: int, data: bytes) -> None:
        await self._reader.write_block(block, data)

    async def add(self, block: int, amount: int) -> None:
        await self._reader._call(c.DECREMENT if amount < 0 else c.INCREMENT, block, abs(amount))
        # Firmware that has committed already writes the same value again, or refuses. Either
        # way the session reads the balance back.
        await self._reader.transfer(block)

    async def _identify(self, wanted: Uid | None, select: bool) -> Card:
        reader = self._reader
        atqa = await reader._call(c.REQUEST, True)
        part = await reader.anticollision()
        cascades = part[0] == CASCADE_TAG
        if wanted is not None and len(wanted) == 4 and wanted[0] != CASCADE_TAG:
            part = wanted
        elif cascades and atqa & _TRIPLE_SIZE:
            return Card(Uid(part), atqa=atqa)
        elif cascades or atqa & _UID_SIZE_BITS == _DOUBLE_SIZE:
            try:
                return Card(await reader.ultralight_select(), atqa=atqa)
            except NoCardError:
                if cascades:
                    raise
            # The ATQA was a second card's. The winner's UID is whole, if a select confirms it.
            await reader._call(c.REQUEST, True)
            select = True
        if select:
            await reader.select(part)
        return Card(Uid(part), atqa=atqa)


class Sl500Steps(TypeASteps):
    """Looks for each of the chosen card families in turn."""

    _reader: "Sl500"
    _latest: Family | None = None

    async def scan(self) -> Card | None:
        reader = self._reader
        families = await reader._polled_families()
        await reader._revive_cards()
        empty_rounds = reader._empty_answers
        # Going on from the latest saves a change of mode, and keeps a resting card the winner.
        first = families.index(self._latest) if self._latest in families else 0
        for family in families[first:] + families[:first]:
            self._latest = family
            try:
                return await self._look_for(family)
            except NoCardError:
                continue
        # A card that ignored one request is asked again, however many other families were tried.
        reader._empty_answers = empty_rounds + 1
        return None

    async def select(self, uid: Uid | None) -> Card | None:
        await self._reader._revive_cards()
        return await super().select(uid)

    async def rest(self) -> None:
        if self._reader._card_type == "iso14443a":
            await super().rest()

    async def _look_for(self, family: Family) -> Card | None:
        reader = self._reader
        if family == "iso14443a":
            return await super().scan()
        if family == "iso14443b":
            return Card((await reader._call(c.REQUEST_B, True)).pupi, family)
        if family == "st":
            return Card(await self._st_uid(), family)
        if tags := await reader._call(c.INVENTORY):
            return Card(min(tag.uid for tag in tags), family)
        raise NoCardError("the inventory is empty")

    async def _st_uid(self) -> Uid:
        reader = self._reader
        await reader._call(c.ST_SELECT)
        try:
            return await reader.srix4k_uid()
        except ReaderError:
            await reader._revive_cards()  # an SR176, which the strange command may have upset
        await reader._call(c.ST_SELECT)
        try:
            return Uid(b"".join([await reader.sr176_read(block) for block in _SR176_UID_BLOCKS]))
        except ReaderError as error:
            raise NoCardError("the card has gone") from error
