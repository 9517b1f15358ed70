"""Driving a CR500 or an SL500: their set-up, their signals and the steps for type A cards."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import Card, Key, Uid, is_trailer
from busmgr.cards.uid import CASCADE_TAG
from busmgr.errors import NoCardError, ReaderError
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.aabb.senders import Senders
from busmgr.readers.aabb.set_up import SetUp
from busmgr.readers.aabb.speed import Speed
from busmgr.readers.aabb.status import Status
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver

T = TypeVar("T")

LED_VALUES: Mapping[str, int] = {"red": 1, "green": 2}
_UID_SIZE_BITS, _DOUBLE_SIZE, _TRIPLE_SIZE = 0xC0, 0x40, 0x80
_SAK_MORE_LEVELS = 0x04
_TOO_LONG = "cannot select a card with a 10-byte UID"
# A restart can leave the antenna off, and nothing shows it.
_ANTENNA_EVERY = 1.0
# Multiples of this spread any run of addresses evenly over a period.
_GOLDEN_RATIO = 0.618034


class AabbDriver(FieldDriver):
    features = frozenset({"beep", "mifare", "ultralight"})
    may_ignore_address: ClassVar[bool] = False

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.senders = Senders(channel, self.may_ignore_address)
        self.set_up = SetUp(channel, self.senders)
        self.speed = Speed(self, self.set_up)
        self.antenna_wanted = True
        self.led_values = LED_VALUES
        self._counts_uid_bytes = False
        """Whether this firmware wants the UID's size as the argument of anticollision."""
        self._antenna_due_at = 0.0
        self._renew_ahead = 0.0
        """How long before it is due a poll takes the antenna's command with it."""

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        own = cast("c.AabbCommand[T]", command)
        return AabbExchange(own, arguments, self.channel.address or 0, self.senders)

    def fence(self) -> Exchange[Any]:
        return self.set_up.fence()

    async def probe(self) -> None:
        await self.speed.find(self._greet)

    async def initialise(self) -> None:
        # No reply can resemble the model's request, so it shows whether the line echoes.
        await self.speed.find(self._greet)
        await self._restore()
        if not self.channel.is_alone:  # or all would lengthen the same round
            self._antenna_due_at -= _ANTENNA_EVERY * (
                (self.channel.address or 0) * _GOLDEN_RATIO % 1
            )

    async def refresh(self) -> bool:
        await self._restore()
        return self.antenna_wanted

    async def look(self) -> Card | None:
        channel = self.channel
        began = channel.now()
        # Ahead of the request, it costs one exchange and no second look.
        if renews := began + self._renew_ahead >= self._antenna_due_at and self._may_renew():
            await self._renew()
            self.search.trust_set_up()
        card = await super().look()
        # On a busy line a poll waits a round for its turn, so aim at the nearest one, but never
        # at two in a row, which would double the round.
        self._renew_ahead = 0.0 if renews else 1.5 * (channel.now() - began)
        return card

    def may_have_restarted(self) -> bool:
        """Whether a failure to find a card calls for a refresh, which the caller must then make."""
        return self.search.refresh_due() or self.channel.now() >= self._antenna_due_at

    async def confirm_address(self, address: int) -> None:
        """Raise if the reader has acknowledged this address without taking it."""

    async def show(self, colour: Colour) -> None:
        await self.call(c.SET_LEDS, self.led_values.get(colour, 0))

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
                if not (self.may_have_restarted() and await self.refresh()):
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
        if len(card.uid) == 4 and card.uid[0] == CASCADE_TAG and (card.atqa or 0) & _TRIPLE_SIZE:
            raise self.unsupported(_TOO_LONG, "select")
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
        cascades, size = part[0] == CASCADE_TAG, atqa & _UID_SIZE_BITS
        if wanted is not None and len(wanted) == 4 and wanted[0] != CASCADE_TAG:
            if len(part) > 4:
                await self._wake_again()
            part = wanted
        elif len(part) > 4:
            return Card(await self._select_whole(part) if select else Uid(part), atqa=atqa)
        elif cascades and atqa & _TRIPLE_SIZE:
            return Card(Uid(part), atqa=atqa)
        elif cascades or size == _DOUBLE_SIZE:
            try:
                return Card(await self.call(c.ULTRALIGHT_SELECT), atqa=atqa)
            except ReaderError:
                if cascades and size:
                    raise
            # Either the ATQA was a second card's, or a short UID begins with 88 against the rules.
            await self._wake_again()
            select = True
        if select and await self.call(c.SELECT, part) == _SAK_MORE_LEVELS and cascades:
            raise NoCardError("only the start of the card's UID could be read")
        return Card(Uid(part), atqa=atqa)

    async def _select_whole(self, uid: bytes) -> Uid:
        """Firmware that reads a whole UID may leave the card at any stage of its selection."""
        if len(uid) > 7:
            raise self.unsupported(_TOO_LONG, "select")
        with suppress(NoCardError):
            return await self.call(c.ULTRALIGHT_SELECT)
        await self._wake_again()
        return await self.call(c.ULTRALIGHT_SELECT)

    async def _wake_again(self) -> None:
        try:
            await self.call(c.REQUEST, True)
        except NoCardError:  # a card that was still awake ignores one request
            await self.call(c.REQUEST, True)

    async def _greet(self) -> str:
        return await self.set_up.greet()

    def _may_renew(self) -> bool:
        channel = self.channel
        if self.search.card_awake or not channel.is_set_up:
            return False
        # A command that is never answered costs a whole timeout, too much to ask of neighbours.
        return channel.is_alone or not self.set_up.unanswered - {c.GET_MODEL.code}

    async def _renew(self) -> None:
        """Put back what a restart is most likely to have lost."""
        await self.set_up.send(c.SET_ANTENNA, self.antenna_wanted)
        self._antenna_due_at = self.channel.now() + _ANTENNA_EVERY

    async def _restore(self) -> None:
        """Put back all that the reader forgets at power-off."""
        await self._renew()

    async def _free_cards(self) -> None:
        """Let a card that was found earlier answer the next request."""
        if self.search.card_awake:
            await self.search.rest_card()
