"""What a driver uses: it runs commands, holds the reader, and knows whether it is set up."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from busmgr.bus import Bus, Exchange
from busmgr.bus.addressing import Address
from busmgr.bus.caller import Caller
from busmgr.bus.holds import Purpose
from busmgr.bus.station import KeepAlive
from busmgr.cards import Card
from busmgr.errors import ConfigError
from busmgr.readers.presence import Presence
from busmgr.readers.reports import Arrival, Departure, Online, Report


class Model(NamedTuple):
    """What a handle's class says about its readers."""

    name: str
    protocol: str
    factory_baudrate: int
    addresses: range
    broadcast_addresses: Sequence[int]


class Channel(Caller):
    """One reader's place on a bus. `run`, `hold` and `here` come from `Caller`."""

    _conflicts: Callable[[int], Mapping[str, str]]

    def __init__(
        self,
        bus: Bus,
        model: Model,
        address: int | None,
        name: str | None,
        timing: Mapping[str, Any],
    ) -> None:
        self.bus = bus
        self.model = model
        self.address = address
        self.has_addresses = bool(model.addresses)
        self.given_name = name
        self.listeners: list[Callable[[Report], None]] = []
        self.presence = Presence()
        self.is_polled = False
        """Whether a manager keeps polling this reader."""
        self._conflicts = lambda _: {}
        self._set_up_for: int | None = None
        self._set_up_lock = asyncio.Lock()
        self._setting_up: asyncio.Task[Any] | None = None
        self._signals_waiting = 0
        super().__init__(bus.line, name or self._default_name(), self._locate(address), timing)

    @property
    def name(self) -> str:
        return self.station.name

    def now(self) -> float:
        """The line's monotonic clock."""
        return self.line.scheduler.clock()

    def warn(self, event: str, **fields: object) -> None:
        self.line.log.warning(event, reader=self.name, **fields)

    def report(self, report: Report) -> None:
        """Tell the listeners at once, so that nothing depends on the caller staying to hear."""
        for listener in self.listeners:
            listener(report)

    def report_field(self, card: Card | None) -> None:
        """What a poll found in the field. A resting card is found again and again."""
        for change in self.presence.observe(card, self.now()):
            self.report(change)

    def report_read(self, card: Card, already_present: bool = False) -> None:
        """A card that the reader announces once, and whose leaving it does not tell."""
        self.report(Arrival(card, already_present))
        self.report(Departure(card))

    # Its place on the line

    def attach(
        self,
        fence: Callable[[], Exchange[Any] | None],
        conflicts: Callable[[int], Mapping[str, str]],
    ) -> None:
        self.station.make_fence, self._conflicts = fence, conflicts
        self.station.address = self._locate(self.address)
        self.line.attach(self.station)

    @property
    def is_unaddressed(self) -> bool:
        """Whether it has no address, or a broadcast one, and so must be alone on its line."""
        return self.station.address.number is None

    @property
    def is_alone(self) -> bool:
        return len(self.line.stations) <= 1

    def require_alone(self, command: str) -> None:
        """Refuse a change of speed that would part this reader from its neighbours."""
        if others := ", ".join(other.name for other in self.line.neighbours(self.station)):
            problem = ConfigError(
                f"a line has one speed, and this one is shared with {others}; pass force=True "
                "to change every reader in turn, then reopen the line at the new speed"
            )
            raise self.here(problem, command)

    def require_gap(self, seconds: float) -> None:
        """Keep the line quiet for at least this long before each request."""
        self.station.guard_time = seconds
        self.line.readers_changed()

    def keep_alive(self, after: float, make_exchange: Callable[[], Exchange[Any]]) -> None:
        """Have this sent whenever the reader, being online, has not answered for `after` seconds.

        It waits for no queue, hold or retry, and nobody hears its result.
        """
        self.station.keep_alive = KeepAlive(after, make_exchange, self.own_timing)

    def check_new_address(self, address: int) -> None:
        """Refuse an address that would clash with a neighbour, before telling the reader."""
        self.line.check_address(self.station, self._locate(address))

    def moved_to(self, address: int) -> None:
        """Follow the reader to its new address. An unaddressed handle still reaches it as it is."""
        if not self.is_unaddressed:
            self.address, self.station.address = address, self._locate(address)
            self.station.name = self.given_name or self._default_name()

    # Its set-up

    @property
    def is_set_up(self) -> bool:
        """Whether a command may go straight to the queue."""
        return self._set_up_for == self.health.generation and not self._signals_waiting

    def forget_set_up(self) -> None:
        """Have the reader initialised again before the next command."""
        self.health.generation += 1

    @asynccontextmanager
    async def set_up(self, initialise: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
        """Initialise the reader if that is due, and keep the caller's place for its command."""
        if self.is_set_up or self._setting_up is asyncio.current_task():
            yield
            return
        # A hold keeps later calls behind this one. A signal's shuts nobody out, so it is counted.
        current = self.access.current_hold()
        waiting = current is not None and current.purpose is Purpose.SIGNAL
        self._signals_waiting += waiting
        try:
            async with self.hold():
                await self._initialise_once(initialise)
                self._signals_waiting, waiting = self._signals_waiting - waiting, False
                yield
        finally:
            self._signals_waiting -= waiting

    async def _initialise_once(self, initialise: Callable[[], Awaitable[None]]) -> None:
        async with self._set_up_lock:
            if (generation := self.health.generation) != self._set_up_for:
                self._setting_up = asyncio.current_task()
                try:
                    await initialise()
                finally:
                    self._setting_up = None
                self._set_up_for = generation

    def _health_changed(self, online: bool) -> None:
        super()._health_changed(online)
        self.presence.resume()
        self.report(Online(online, self.health.reason))

    def _locate(self, address: int | None) -> Address:
        model = self.model
        if address is None:
            return Address(model.protocol, None)
        if not model.addresses:
            raise ValueError(f"the {model.name} takes no address; it must be alone on its line")
        if isinstance(address, int) and not isinstance(address, bool):
            if address in model.broadcast_addresses:
                return Address(model.protocol, None)
            if address in model.addresses:
                return Address(model.protocol, address, self._conflicts(address))
        low, high = model.addresses[0], model.addresses[-1]
        raise ValueError(f"address must be a whole number from {low} to {high}, not {address!r}")

    def _default_name(self) -> str:
        return self.model.name if self.address is None else f"{self.model.name}@{self.address}"
