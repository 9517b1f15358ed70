"""Driving a CR500 or an SL500: their set-up, their signals and the steps for type A cards."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import Card, Key, Uid, is_trailer
from busmgr.cards.uid import CASCADE_TAG
from busmgr.errors import NoCardError, ReaderError
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.aabb.speed import Speed
from busmgr.readers.aabb.status import Status
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver

T = TypeVar("T")

_UID_SIZE_BITS, _DOUBLE_SIZE, _TRIPLE_SIZE = 0xC0, 0x40, 0x80


class AabbDriver(FieldDriver):
    features = frozenset({"beep", "mifare", "ultralight"})

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.speed = Speed(self)
        self.antenna_wanted = True
        self._counts_uid_bytes = False
        """Whether this firmware wants the UID's size as the argument of anticollision."""

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        own = cast("c.AabbCommand[T]", command)
        return AabbExchange(own, arguments, self.channel.address or 0, self._accepts_any_sender())

    def fence(self) -> Exchange[Any]:
        return self.exchange(c.GET_MODEL, b"")

    async def probe(self) -> None:
        await self.speed.find(self._greet)

    async def initialise(self) -> None:
        # No reply can resemble the model's request, so it shows whether the line echoes.
        await self.speed.find(self._greet)
        await self._restore()

    async def refresh(self) -> bool:
        await self._restore()
        return self.antenna_wanted

    async def confirm_address(self, address: int) -> None:
        """Raise if the reader has acknowledged this address without taking it."""

    async def show(self, colour: Colour) -> None:
        await self.call(c.SET_LEDS, (colour == "red") + 2 * (colour == "green"))

    async def beep(self, duration: float) -> None:
        c.BEEP.encode((duration,))
        # Firmware may answer only when the beep is over.
        await self.call(replace(c.BEEP, device_time=c.BEEP.device_time + duration), duration)

    async def seek(self, command: Command[T], *values: Any, afresh: bool = False) -> T:
        """Look for a card, with `afresh` even one that a poll has left awake.

        Like a poll, suspect an unnoticed restart when there is none.
        """
        command.encode(values)
        async with self.channel.hold():
            if afresh:
                await self._free_cards()
            try:
                return await self.call(command, *values)
            except NoCardError:
                if not (self.search.refresh_due() and await self.refresh()):
                    raise
            return await self.call(command, *values)

    async def anticollision(self) -> bytes:
        counted = self._counts_uid_bytes
        try:
            return await self.call(c.ANTICOLLISION, counted)
        except ReaderError as error:
            if error.status != Status.BAD_PARAMETER:
                raise
        self._counts_uid_bytes = not counted
        return await self.call(c.ANTICOLLISION, not counted)

    # Card steps

    async def scan(self) -> Card | None:
        return await self._identify(None, select=False)

    def expect_card(self) -> None:
        self.search.suspect_restart()

    async def select(self, uid: Uid | None) -> Card | None:
        card = await self._identify(uid, select=True)
        if card.partial:
            raise self.unsupported("cannot select a card with a 10-byte UID", "select")
        return card

    async def rest(self) -> None:
        # Not `call`: a halt that is refused with "no card" says nothing about the field.
        await self.run(c.HALT)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        await self.call(c.AUTHENTICATE, key.kind, block, key)

    async def read(self, block: int) -> bytes:
        return await self.call(c.READ, block)

    async def write(self, block: int, data: bytes) -> None:
        await self.call(c.WRITE.once() if is_trailer(block) else c.WRITE, block, data)

    async def add(self, block: int, amount: int) -> None:
        await self.call(c.DECREMENT if amount < 0 else c.INCREMENT, block, abs(amount))
        # Firmware that has committed already writes the same value again, or refuses. Either
        # way the session reads the balance back.
        await self.call(c.TRANSFER, block)

    async def read_pages(self, page: int) -> bytes:
        return await self.call(c.READ, page)

    async def write_page(self, page: int, data: bytes) -> None:
        await self.call(c.ULTRALIGHT_WRITE.once(), page, data)

    async def _identify(self, wanted: Uid | None, select: bool) -> Card:
        atqa = await self.call(c.REQUEST, True)
        part = await self.anticollision()
        cascades = part[0] == CASCADE_TAG
        if wanted is not None and len(wanted) == 4 and wanted[0] != CASCADE_TAG:
            part = wanted
        elif cascades and atqa & _TRIPLE_SIZE:
            return Card(Uid(part), atqa=atqa)
        elif cascades or atqa & _UID_SIZE_BITS == _DOUBLE_SIZE:
            try:
                return Card(await self.call(c.ULTRALIGHT_SELECT), atqa=atqa)
            except NoCardError:
                if cascades:
                    raise
            # The ATQA was a second card's. The winner's UID is whole, if a select confirms it.
            await self.call(c.REQUEST, True)
            select = True
        if select:
            await self.call(c.SELECT, part)
        return Card(Uid(part), atqa=atqa)

    def _accepts_any_sender(self) -> bool:
        return self.channel.is_unaddressed

    async def _greet(self) -> str:
        """The model's name, or nothing from firmware that will not tell."""
        with suppress(ReaderError):
            return await self.run(c.GET_MODEL)
        return ""

    async def _restore(self) -> None:
        """Put back what the reader forgets at power-off."""
        with suppress(ReaderError):
            await self.run(c.SET_ANTENNA, self.antenna_wanted)

    async def _free_cards(self) -> None:
        """Let a card that was found earlier answer the next request."""
        if self.search.card_awake:
            await self.search.rest_card()
