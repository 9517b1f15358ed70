"""The handle that every model shares: what a user calls."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, ClassVar, TypeVar, get_args

from busmgr._secrecy import HidesLocals
from busmgr.bus import Bus, Counters
from busmgr.bus.holds import Purpose
from busmgr.bus.settings import timing_overrides
from busmgr.cards import Card, Key, Layout, Uid
from busmgr.readers import fields
from busmgr.readers.channel import Channel, Model
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour, Driver
from busmgr.readers.next_card import next_card
from busmgr.readers.polling import CardSearch, FieldDriver
from busmgr.readers.released import HookedDriver, ReleasedHooks
from busmgr.readers.sessions.classic import MifareSession
from busmgr.readers.sessions.ultralight import UltralightSession
from busmgr.readers.signals import Signals

T = TypeVar("T")

__all__ = ["Colour", "Reader"]


class Reader(ReleasedHooks, HidesLocals, ABC):
    """One reader on a bus. Any number of tasks may use it at once."""

    model: ClassVar[str]
    """Its name in a config file."""
    protocol: ClassVar[str]
    """Models with the same protocol share one space of addresses."""
    factory_baudrate: ClassVar[int]
    baudrates: ClassVar[Sequence[int]]
    addresses: ClassVar[range] = range(0)
    broadcast_addresses: ClassVar[Sequence[int]] = ()
    driver_class: Callable[[Channel], Driver] = HookedDriver
    """A handle with settings of its own sets this on itself, before calling this constructor."""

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
        model = Model(
            self.model,
            self.protocol,
            self.factory_baudrate,
            self.addresses,
            self.broadcast_addresses,
        )
        timing = timing_overrides(packet_timeout, byte_timeout, retries)
        self.bus = bus
        self._channel = Channel(bus, model, address, name, timing)
        self.driver = self.driver_class(self._channel)
        """The workings, for subclasses and the manager. An application has no need of it."""
        self._adopt_hooks()
        self._signals = Signals(self.driver)
        self._channel.attach(self.driver.fence, self.driver.conflicts)
        self._setup()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} on {self.bus.name}>"

    @property
    def name(self) -> str:
        """What logs, errors and events call it."""
        return self._channel.name

    @property
    def address(self) -> int | None:
        """Where requests go. It follows `set_address`."""
        return self._channel.address

    @property
    def online(self) -> bool | None:
        """None until the reader has answered, or has missed six replies in a row."""
        return self._channel.health.online

    @property
    def counters(self) -> Counters:
        """A snapshot of this reader's totals."""
        return Counters() + self._channel.station.counters

    @abstractmethod
    async def version(self) -> str:
        """The firmware's description of itself."""

    async def poll(self) -> Card | None:
        """The card in the field now, if any. Waits behind other commands on the line."""
        return await self.driver.poll()

    async def next_card(self) -> Card:
        """Wait for a tap, through any outage. A card that is lying there already does not count."""
        return await next_card(self.driver)

    def supports(self, feature: str) -> bool:
        """Whether it has "beep", "output", "inputs", "mifare", "ultralight" or "desfire"."""
        driver = self.driver
        common = {"led": True, "output": driver.output_numbers, "inputs": driver.input_numbers}
        return bool(common.get(feature)) or feature in driver.features

    async def led(self, colour: Colour, seconds: float | None = None) -> None:
        """Show "red" or "green", or go "off". With `seconds` it returns, and goes off by itself."""
        if colour not in get_args(Colour):
            raise ValueError(f'colour must be "red", "green" or "off", not {colour!r}')
        await self._signals.led(colour, seconds)

    async def output(self, number: int, on: bool, seconds: float | None = None) -> None:
        """Switch a strike or a relay. With `seconds` it returns, and switches back by itself."""
        if not (numbers := self.driver.output_numbers):
            raise self.driver.unsupported("has no outputs", "output")
        fields.number("output", numbers)(number)
        if on not in (True, False):
            raise ValueError(f"on must be True or False, not {on!r}")
        await self._signals.output(number, bool(on), seconds)

    async def inputs(self) -> tuple[bool, ...]:
        """Whether each input is active now, such as a door contact or an exit button."""
        with self._channel.signal():
            return await self.driver.read_inputs()

    async def beep(self, duration: float = 0.1) -> None:
        """Sound the buzzer for about this many seconds."""
        with self._channel.signal():
            await self.driver.beep(duration)

    def mifare(
        self, key: Key, *, uid: bytes | str | None = None, layout: Layout | None = None
    ) -> AbstractAsyncContextManager[MifareSession]:
        """Hold the reader and work with a MIFARE Classic card. Raises `NoCardError` if none is in.

        `uid` accepts only that card. `layout` overrides the size that the card announces.
        """
        fields.require_key(key)
        wanted = None if uid is None else Uid(uid)
        return MifareSession.open(self._search("mifare"), wanted, key, layout)

    def ultralight(
        self, *, uid: bytes | str | None = None
    ) -> AbstractAsyncContextManager[UltralightSession]:
        """Hold the reader and work with an Ultralight or NTAG. Raises `NoCardError` if none is in.

        `uid` accepts only that tag.
        """
        if not self.supports("ultralight"):
            raise self.driver.unsupported("cannot work with Ultralight or NTAG", "ultralight")
        return UltralightSession.open(self._search("ultralight"), None if uid is None else Uid(uid))

    @asynccontextmanager
    async def hold(self) -> AsyncIterator[None]:
        """Keep the poller and other tasks away during a sequence of the vendor's own commands."""
        async with self._channel.hold(Purpose.BLOCK):
            yield

    def detach(self) -> None:
        """Give up this handle, freeing its address. Its waiting calls raise `LineDownError`."""
        self.bus.line.detach(self._channel.station)

    async def _call(self, command: Command[T], *values: Any) -> T:
        return await self.driver.call(command, *values)

    def _search(self, session: str) -> CardSearch:
        if not isinstance(self.driver, FieldDriver):
            raise self.driver.unsupported("gives no access to a card's memory", session)
        return self.driver.search
