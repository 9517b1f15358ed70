"""Driving an RHMMF1RW: its signals and its card steps."""

from typing import TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import Card, Key, Uid, is_trailer, sector_of, trailer_of
from busmgr.errors import NoCardError, ReaderError, UnsupportedError
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver
from busmgr.readers.rhmmf1rw import commands as c
from busmgr.readers.rhmmf1rw.exchange import Handshake, Ping
from busmgr.readers.rhmmf1rw.link import Link

T = TypeVar("T")


class RhDriver(FieldDriver):
    features = frozenset({"beep", "mifare"})
    # It has its line to itself, so a Config delays no other reader.
    refresh_every = 0.8

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.link = Link(sends_config=True)
        self._counts_in_fours = False

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        return Handshake(cast("c.RhCommand[T]", command), arguments, self.link)

    async def probe(self) -> None:
        """Nothing is cheaper than the poll that follows."""

    async def initialise(self) -> None:
        self.link.config_due = True

    async def refresh(self) -> bool:
        self.link.config_due = True
        return not self.link.dormant

    def wake(self) -> None:
        self.link.dormant, self.link.config_due = False, True

    async def look(self) -> Card | None:
        # Held first: a Request that was queued before `standby` could wake the reader after it.
        async with self.channel.hold():
            return await super().look()

    async def show(self, colour: Colour) -> None:
        await self.call(c.CLEAR_LED_BIT if colour == "green" else c.SET_LED_BIT)

    async def beep(self, duration: float) -> None:
        await self.play(duration, 0, 1)

    async def play(self, on: float, off: float, cycles: int) -> None:
        c.BUZZER.encode((0, on, off, cycles))
        await self.call(c.lasting(c.BUZZER, (on + off) * cycles), 0, on, off, cycles)

    # Card steps

    async def scan(self) -> Card | None:
        if self.link.dormant:
            await self.channel.run(Ping(self.link))
            return None
        return await self._identify()

    def expect_card(self) -> None:
        if self.link.dormant:
            problem = NoCardError("the field has been switched off; call configure() first")
            raise self.channel.here(problem, "select")
        self.search.suspect_restart()

    async def select(self, uid: Uid | None) -> Card | None:
        if uid is not None and len(uid) > 4:
            self._require_short(Card(uid))
        card = await self._identify()
        if uid is not None and uid != card.uid:
            card = Card(uid)  # it may have lost the anticollision, and the ATQA may not be its own
        self._require_short(card)
        await self.call(c.SELECT, card.uid)
        return card

    async def rest(self) -> None:
        if not self.link.dormant:
            await self.call(c.HALT)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        """Firmware may number a 4K card's big sectors as the card does, or in fours of blocks."""
        sector = sector_of(block)
        if sector <= 32:  # up to here, the two agree
            await self.call(c.AUTHENTICATE_KEY, key.kind, sector, key)
            return
        try:
            await self._open_big_sector(sector, key, self._counts_in_fours)
        except ReaderError as refusal:
            await self.search.select(card.uid)
            try:
                await self._open_big_sector(sector, key, not self._counts_in_fours)
            except ReaderError:
                raise refusal from None
            self._counts_in_fours = not self._counts_in_fours

    async def read(self, block: int) -> bytes:
        return await self.call(c.READ, block)

    async def write(self, block: int, data: bytes) -> None:
        await self.call(c.WRITE.once() if is_trailer(block) else c.WRITE, block, data)

    async def add(self, block: int, amount: int, to: int | None = None) -> None:
        operation = "decrement" if amount < 0 else "increment"
        await self.call(c.CHANGE_VALUE, operation, block, abs(amount), block if to is None else to)

    async def _identify(self) -> Card:
        atqa = await self.call(c.REQUEST, True)
        return Card(Uid(await self.call(c.ANTICOLLISION, 0)), atqa=atqa)

    async def _open_big_sector(self, sector: int, key: Key, in_fours: bool) -> None:
        trailer = trailer_of(sector)
        await self.call(c.AUTHENTICATE_KEY, key.kind, trailer // 4 if in_fours else sector, key)
        # The wrong numbering can open another sector that has the same key.
        await self.read(trailer)

    def _require_short(self, card: Card) -> None:
        if card.partial or len(card.uid) > 4:
            problem = UnsupportedError(
                f"card {card.uid} has a UID of more than 4 bytes, which this reader cannot "
                "select; use another model, or cards with 4-byte UIDs"
            )
            raise self.channel.here(problem, "select")
