"""Driving an RHMMF1RW: its card steps, and Config whenever it may be needed.

One that has restarted may answer with silence, an error or "no card".
"""

from typing import Any, TypeVar, cast

from busmgr.bus import Exchange, Repeat
from busmgr.cards import Card, Key, Uid, is_trailer, sector_of, trailer_of
from busmgr.errors import (
    LOST_REPLY,
    BusmgrError,
    NoCardError,
    OutcomeUnknownError,
    ReaderError,
    UnsupportedError,
)
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver
from busmgr.readers.rhmmf1rw import commands as c
from busmgr.readers.rhmmf1rw.exchange import Handshake, Link, Ping
from busmgr.readers.rhmmf1rw.status import Status

T = TypeVar("T")

_DAMAGED_COMMAND = (Status.COMM_ERR, Status.MI_CODEERR)
_LED_COMMANDS = (c.SET_LED_BIT, c.CLEAR_LED_BIT)


class RhDriver(FieldDriver):
    features = frozenset({"beep", "mifare"})

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.dormant = False
        """Whether the user has asked for standby or no field, which Config would undo."""
        self._link = Link()
        self._led: Command[None] | None = None
        self._newest_led: Command[None] | None = None
        self._counts_in_fours = False

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        return Handshake(command, arguments, self._link)

    async def call(self, command: Command[T], *values: Any) -> T:
        command.encode(values)
        if command.signal:
            return await self._call_and_mend(command, values)
        async with self.channel.hold():  # or a later command could come between its two tries
            return await self._call_and_mend(command, values)

    async def probe(self) -> None:
        # Going offline has made Config due, and nothing is cheaper.
        await self.ready()

    async def initialise(self) -> None:
        if not self.dormant:
            await self.run(c.CONFIG)
            self._link.was_deaf = False
            if self._led is not None:
                await self.run(self._led)  # Config may have reset it

    async def refresh(self) -> bool:
        self.channel.forget_set_up()
        return not self.dormant

    def wake(self) -> None:
        self.dormant = False
        self.channel.forget_set_up()

    async def show(self, colour: Colour) -> None:
        await self.set_led(c.CLEAR_LED_BIT if colour == "green" else c.SET_LED_BIT)

    async def set_led(self, command: Command[None]) -> None:
        self._led, self._newest_led = None, command
        await self.call(command)
        if command is self._newest_led:
            self._led = command

    async def beep(self, duration: float) -> None:
        await self.play(duration, 0, 1)

    async def play(self, on: float, off: float, cycles: int) -> None:
        c.BUZZER.encode((0, on, off, cycles))
        await self.call(c.lasting(c.BUZZER, (on + off) * cycles), 0, on, off, cycles)

    # Card steps

    async def scan(self) -> Card | None:
        if self.dormant:
            await self.channel.run(Ping(self._link))
            return None
        return await self._identify()

    def expect_card(self) -> None:
        if self.dormant:
            problem = NoCardError("the field has been switched off; call configure() first")
            raise self.channel.here(problem, "select")
        self.search.suspect_restart()

    async def select(self, uid: Uid | None) -> Card | None:
        if uid is not None:
            self._require_short(Card(uid))
        card = await self._identify()
        if uid is not None and uid != card.uid:
            card = Card(uid)  # it may have lost the anticollision, and the ATQA may not be its own
        self._require_short(card)
        await self.call(c.SELECT, card.uid)
        return card

    async def rest(self) -> None:
        if not self.dormant:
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

    async def _call_and_mend(self, command: Command[T], values: tuple[Any, ...]) -> T:
        try:
            return await super().call(command, *values)
        except (*LOST_REPLY, OutcomeUnknownError, ReaderError) as error:
            if isinstance(error, NoCardError) and not self._link.was_deaf:
                raise
            standalone = cast("c.RhCommand[T]", command).standalone
            # Config drops the selected card, whose state is the evidence about a lost debit.
            if standalone:
                self.channel.forget_set_up()
            if not (self._may_mend(error, command, standalone) and self.channel.count_retry(1)):
                raise
        return await super().call(command, *values)

    def _may_mend(self, error: BusmgrError, command: Command[Any], standalone: bool) -> bool:
        """Whether one more try, after any Config that is now due, is both safe and promising."""
        if command.repeat is Repeat.NEVER:
            return False
        if command in _LED_COMMANDS and command is not self._newest_led:
            return False
        if isinstance(error, ReaderError):
            return standalone or error.status in _DAMAGED_COMMAND
        ignored = self._link.withheld_result and error.command == command.name
        return ignored and standalone and command.repeat is Repeat.SAFE
