"""Polls and MIFARE sessions on an ACG Dual."""

from typing import TYPE_CHECKING

from busmgr.cards import AccessBits, Card, Key, Uid, is_trailer
from busmgr.cards.layout import ACCESS, KEY_A, KEY_B
from busmgr.errors import (
    LOST_REPLY,
    AuthenticationError,
    CorruptReplyError,
    LineDownError,
    NoCardError,
    OutcomeUnknownError,
    ReaderError,
)
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.status import Status
from busmgr.readers.steps import CardSteps

if TYPE_CHECKING:
    from busmgr.readers.acg.handle import AcgReader

_SECOND_LOOKS = 3


class AcgSteps(CardSteps):
    """Every select begins with a field reset, so a resting card needs no halt."""

    _authenticated: Card

    def __init__(self, reader: "AcgReader") -> None:
        self._reader = reader
        self._believed: Card | None = None

    async def scan(self) -> Card:
        """A card that is new here is asked for again, if the reply could have misled."""
        previous, self._believed = self._believed, None
        for _ in range(1 + _SECOND_LOOKS):
            card = await self._any_card()
            if card == previous or self._reader._trusts_one_reply():
                self._believed = card
                return card
            previous = card
        problem = CorruptReplyError("each select names another card; check the wiring for noise")
        raise self._reader._here(problem, c.SELECT.name)

    async def select(self, uid: Uid | None) -> Card:
        card = await self.scan()
        return card if uid in (None, card.uid) else await self._reader.select(uid)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        self._authenticated = card
        await self._reader.authenticate(block, key)

    async def read(self, block: int) -> bytes:
        return await self._reader._call(c.READ_CLASSIC, block)

    async def write(self, block: int, data: bytes) -> None:
        try:
            await self._reader.write_block(block, data)
        except ReaderError as error:
            # The reader compares what it reads back, and a card never shows its key A.
            maybe_written = is_trailer(block) and error.status in (Status.FAILURE, Status.NO_TAG)
            if not (maybe_written and await self._trailer_is(block, data)):
                raise

    async def add(self, block: int, amount: int) -> None:
        change = self._reader.increment if amount >= 0 else self._reader.decrement
        await change(block, abs(amount))

    async def _any_card(self) -> Card:
        reader = self._reader
        try:
            return await reader._call(c.SELECT)
        except ReaderError as error:
            if error.status != Status.COLLISION or not (cards := await reader.list_tags()):
                raise
        return await reader.select(max(card.uid for card in cards))

    async def _trailer_is(self, block: int, trailer: bytes) -> bool:
        try:
            if not await self._opens(block, Key(trailer[KEY_A])):
                return False
            shown = await self.read(block)
            if shown[ACCESS] != trailer[ACCESS]:
                return False
            if AccessBits.from_bytes(shown[6:9]).trailer_rights.read_key_b:
                return shown[KEY_B] == trailer[KEY_B]
            return await self._opens(block, Key(trailer[KEY_B], "B"))
        except (ReaderError, LineDownError, *LOST_REPLY) as error:
            unknown = OutcomeUnknownError(
                f"the trailer in block {block} cannot be checked; try both old and new keys"
            )
            raise self._reader._here(unknown, c.WRITE.name) from error

    async def _opens(self, block: int, key: Key) -> bool:
        reader, uid = self._reader, self._authenticated.uid
        await reader._select(uid)
        try:
            await reader.authenticate(block, key)
        except (AuthenticationError, NoCardError):
            await reader._select(uid)  # a card that has left is not one that refuses
            return False
        return True
