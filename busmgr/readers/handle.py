"""The handle that every model shares."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any, ClassVar, Literal, TypeVar, get_args

from busmgr.bus import Bus, Counters, Exchange, Repeat
from busmgr.bus.settings import timing_overrides
from busmgr.bus.sharing import Seat
from busmgr.bus.station import Hold
from busmgr.cards import Card, Key, Layout, Uid
from busmgr.errors import (
    LOST_REPLY,
    BusmgrError,
    ConfigError,
    NoCardError,
    ReaderError,
    UnsupportedError,
)
from busmgr.readers.command import Command
from busmgr.readers.fields import require_key
from busmgr.readers.session import MifareSession
from busmgr.readers.steps import CardSteps

T = TypeVar("T")
E = TypeVar("E", bound=BusmgrError)
Colour = Literal["red", "green", "off"]

# A reader can restart between two polls, unnoticed, and then see no cards until it is set up.
_REFRESH_EVERY = 5.0


class Reader(ABC):
    """One reader on a bus. Any number of tasks may use it at once."""

    model: ClassVar[str]
    """Its name in a config file."""
    protocol: ClassVar[str]
    """Models with the same protocol share one space of addresses."""
    factory_baudrate: ClassVar[int]
    baudrates: ClassVar[Sequence[int]]
    addresses: ClassVar[range] = range(0)
    broadcast_addresses: ClassVar[Sequence[int]] = ()

    _steps: CardSteps

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        """Leave `address` out for the only reader on a line. The timing overrides the line's."""
        self.bus = bus
        self._address = address
        seat = self._seat_at(address)
        timing = timing_overrides(packet_timeout, byte_timeout, retries)
        self._named = name is not None
        self._station = bus._attach(name or self._default_name(), seat, timing, self._fence)
        self._initialised_for: int | None = None
        self._initialiser: asyncio.Task[Any] | None = None
        self._refresh_at = 0.0
        self._timeouts_at_refresh = 0
        self._card_found = False
        self._empty_answers = 0
        self._setup()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} on {self.bus.name}>"

    @property
    def name(self) -> str:
        return self._station.name

    @property
    def address(self) -> int | None:
        return self._address

    @property
    def online(self) -> bool | None:
        """None until the reader has answered, or has missed six replies in a row."""
        return self._station.health.online

    @property
    def counters(self) -> Counters:
        """A snapshot of this reader's totals."""
        return Counters() + self._station.counters

    @abstractmethod
    async def version(self) -> str:
        """The firmware's description of itself."""

    async def poll(self) -> Card | None:
        """The card in the field now, if any. Waits behind other commands on the line."""
        station = self._station
        if station.holder is not None and station.own_hold() is not None:
            return await self._find(self._steps.scan)
        hold = Hold(station, background=True)
        try:
            with hold:
                if station.health.online is False:
                    with suppress(ReaderError):  # a refusal is proof of life
                        await self._probe()
                return await self._find(self._steps.scan)
        finally:
            hold.release()

    async def led(self, colour: Colour) -> None:
        if colour not in get_args(Colour):
            raise ValueError(f'colour must be "red", "green" or "off", not {colour!r}')
        await self._show(colour)

    async def beep(self, duration: float = 0.1) -> None:
        """Sound the buzzer for about this many seconds."""
        raise self._here(UnsupportedError(f"the {self.model} has no buzzer"), "beep")

    @asynccontextmanager
    async def mifare(
        self, key: Key, *, uid: bytes | str | None = None, layout: Layout | None = None
    ) -> AsyncIterator[MifareSession]:
        """Hold the reader and work with a MIFARE Classic card. Raises `NoCardError` if none is in.

        `uid` accepts only that card. `layout` overrides the size that the card announces.
        """
        require_key(key)
        wanted = None if uid is None else Uid(uid)
        async with self._hold() as hold:
            yield MifareSession(self, hold, await self._select(wanted), key, layout)

    @asynccontextmanager
    async def hold(self) -> AsyncIterator[None]:
        """Keep the poller and other tasks away during a sequence of the vendor's own commands."""
        async with self._hold():
            yield

    def detach(self) -> None:
        """Give up this handle, freeing its address for another."""
        self.bus._detach(self._station)

    # What a driver supplies.

    @abstractmethod
    def _setup(self) -> None:
        """Create the driver's own state, `_steps` included. No I/O."""

    @abstractmethod
    def _exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        """Wrap an encoded command in the wire protocol."""

    @abstractmethod
    async def _show(self, colour: Colour) -> None: ...

    @abstractmethod
    async def _probe(self) -> None:
        """Send the cheapest command, through `_run`: it goes to readers not yet initialised."""

    def _fence(self) -> Exchange[Any] | None:
        """A harmless exchange that takes no other command's reply, nor any other its reply.

        After a lost reply it goes ahead of the next new command, to flush out the late one.
        Protocols with sequence numbers need none.
        """
        return None

    async def _initialise(self) -> None:  # noqa: B027
        """Runs before the first command, and again when the reader or the line comes back."""

    async def _refresh(self) -> bool:
        """Restore what a quick restart would lose. Returns whether to look for a card again.

        Runs on an empty field: after a card or a lost reply, and otherwise every few seconds.
        """
        return False

    def _shuns(self, address: int) -> Mapping[str, str]:
        """The protocols that a reader at this address must not share a line with, and why."""
        return {}

    # What a driver uses.

    async def _call(self, command: Command[T], *values: Any) -> T:
        """Check and encode the arguments, initialise the reader if need be, and run the command."""
        arguments = command.encode(values)
        station = self._station
        if self._initialised_for != station.health.generation:
            await self._ready()
        if command.repeat is Repeat.SAFE:
            return await station.run(self._exchange(command, arguments))
        empty = False
        try:
            result = await station.run(self._exchange(command, arguments))
        except NoCardError:
            empty = True
            raise
        finally:
            self._empty_answers = self._empty_answers + 1 if empty else 0
        return result

    async def _run(self, command: Command[T], *values: Any) -> T:
        """Like `_call`, without initialising first."""
        return await self._station.run(self._exchange(command, command.encode(values)))

    def _hold(self) -> AbstractAsyncContextManager[Hold]:
        return self._station.hold(join=self._station.own_hold())

    def _here(self, error: E, command: str | None = None) -> E:
        return error.at(self.bus.name, self.name, command)

    def _reinitialise(self) -> None:
        """Have `_initialise` run again before the next command."""
        self._station.health.generation += 1

    def _require_gap(self, seconds: float) -> None:
        """Keep the line quiet for at least this long before each request."""
        self.bus._set_guard_time(self._station, seconds)

    def _check_new_address(self, address: int) -> None:
        """Refuse an address that would clash with a neighbour, before telling the reader."""
        self.bus._check_seat(self._station, self._seat_at(address))

    def _moved_to(self, address: int) -> None:
        """Follow the reader to its new address. An unaddressed handle still reaches it as it is."""
        if self._station.seat.address is not None:
            self._address, self._station.seat = address, self._seat_at(address)
            if not self._named:
                self._station.name = self._default_name()

    def _require_alone(self, command: str) -> None:
        """Refuse a change of speed that would part this reader from its neighbours."""
        if others := ", ".join(other.name for other in self.bus._neighbours(self._station)):
            problem = ConfigError(
                f"a line has one speed, and this one is shared with {others}; pass force=True "
                "to change every reader in turn, then reopen the line at the new speed"
            )
            raise self._here(problem, command)

    async def _select(self, uid: Uid | None) -> Card:
        """Select `uid`, or any card. The reader must be held."""
        card = await self._find(lambda: self._steps.select(uid), (*LOST_REPLY, ReaderError))
        if card is None:
            wanted = "no card is" if uid is None else f"card {uid} is not"
            raise self._here(NoCardError(f"{wanted} in the field; hold it to the reader"), "select")
        if uid is not None and card.uid != uid:
            raise self._here(NoCardError(f"found card {card.uid} instead of {uid}"), "select")
        return card

    async def _rest_card(self) -> None:
        self._card_found = False
        with suppress(ReaderError):
            await self._steps.rest()

    async def _find(
        self,
        look: Callable[[], Awaitable[Card | None]],
        retry_on: tuple[type[BusmgrError], ...] = LOST_REPLY,
    ) -> Card | None:
        """Run a sequence that begins with a request, from its start as often as it takes."""
        failures, asked_twice, refreshed = 0, False, False
        while True:
            try:
                if self._card_found:
                    # Halted, it also keeps winning against a second card, instead of taking turns.
                    await self._rest_card()
                card = await look()
            except NoCardError:
                card = None
            except retry_on:
                failures += 1
                if not self._station.count_retry(failures):
                    raise
                asked_twice = False
                continue
            if card is not None:
                self._card_found = True
                self._refresh_at = 0.0  # its departure could really be a restart
                return card
            # A card that is awake ignores one request, so the first "no card" proves nothing.
            if self._empty_answers < 2 and not asked_twice:
                asked_twice = True
            elif not refreshed and self._refresh_due() and await self._refresh():
                refreshed = True
            else:
                return None

    def _refresh_due(self) -> bool:
        now, timeouts = self._station.scheduler.clock(), self._station.counters.timeouts
        if now < self._refresh_at and timeouts == self._timeouts_at_refresh:
            return False
        self._refresh_at, self._timeouts_at_refresh = now + _REFRESH_EVERY, timeouts
        return True

    async def _ready(self) -> None:
        """Initialise the reader, unless that is done or is what this task is doing."""
        station = self._station
        done = self._initialised_for == station.health.generation
        if done or self._initialiser is asyncio.current_task():
            return
        async with station.hold(join=station.current_hold()):
            generation = station.health.generation
            if self._initialised_for == generation:
                return
            self._initialiser = asyncio.current_task()
            try:
                await self._initialise()
            finally:
                self._initialiser = None
            self._initialised_for = generation
            self._refresh_at = station.scheduler.clock() + _REFRESH_EVERY

    def _seat_at(self, address: int | None) -> Seat:
        if address is None:
            return Seat(self.protocol, None)
        if not self.addresses:
            raise ValueError(f"the {self.model} takes no address; it must be alone on its line")
        if isinstance(address, int) and not isinstance(address, bool):
            if address in self.broadcast_addresses:
                return Seat(self.protocol, None)
            if address in self.addresses:
                return Seat(self.protocol, address, self._shuns(address))
        low, high = self.addresses[0], self.addresses[-1]
        raise ValueError(f"address must be a whole number from {low} to {high}, not {address!r}")

    def _default_name(self) -> str:
        return self.model if self._address is None else f"{self.model}@{self._address}"
