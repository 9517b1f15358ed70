"""One line: its connection, its scheduler and the readers on it."""

import asyncio
from collections.abc import Callable
from contextvars import Context
from dataclasses import replace

import anyio

from busmgr._log import Log
from busmgr.bus.addressing import Address
from busmgr.bus.connection import Connection
from busmgr.bus.counters import Counters
from busmgr.bus.health import LateReply
from busmgr.bus.ports.port import Connector
from busmgr.bus.settings import LineSettings
from busmgr.bus.station import Station
from busmgr.errors import ConfigError


class Line:
    """What handles and the manager need of a `Bus`, beyond what its users do."""

    def __init__(self, connector: Connector, name: str, settings: LineSettings) -> None:
        self.name = name
        self.is_gateway = connector.is_gateway
        self.log = Log(line=name)
        self.connection = Connection(connector, settings, self.log, self._opened)
        self.scheduler = self.connection.scheduler
        self.stations: list[Station] = []
        self.dials = 0
        """How many connections have been made to the gateway, if there is one."""
        self.closing = False
        self._partings: set[asyncio.Task[None]] = set()
        self._late_replies: dict[Address, LateReply] = {}

    @property
    def settings(self) -> LineSettings:
        return self.scheduler.settings

    @property
    def counters(self) -> Counters:
        start = Counters() + self.scheduler.counters
        return sum((station.counters for station in self.stations), start)

    def open_in_background(self, on_change: Callable[[bool, str | None], None]) -> None:
        """A failure is reported, and not raised. Calls wait for the first attempt."""
        self.connection.on_change = on_change
        self.scheduler.expect_port()
        self.connection.keep_open()

    async def aclose(self) -> None:
        """Let each reader wind down, then close the port."""
        self.closing = True
        try:
            with anyio.CancelScope(shield=True):
                for station in self.stations:
                    self._wind_down(station)
                if self._partings:
                    await asyncio.wait(self._partings)
        finally:
            for task in self._partings:
                task.cancel()
            await self.connection.aclose()
            self.closing = False

    def attach(self, station: Station) -> None:
        self.check_address(station, station.address)
        # A reply that is owed to an earlier handle for this reader must not answer this one.
        station.late_reply = self._late_replies.pop(station.address, station.late_reply)
        self.stations.append(station)
        self.readers_changed()

    def detach(self, station: Station) -> None:
        if not station.detached:
            self.scheduler.dismiss(station)
            self.stations.remove(station)
            self._late_replies[station.address] = station.late_reply
            self.scheduler.counters += station.counters
            self.readers_changed()
            self._wind_down(station)

    def readers_changed(self) -> None:
        scheduler, stations = self.scheduler, self.stations
        scheduler.mixed = len({station.address.protocol for station in stations}) > 1
        guard_time = max((station.guard_time for station in stations), default=0.0)
        if guard_time != self.settings.guard_time:
            scheduler.configure(replace(self.settings, guard_time=guard_time))

    def neighbours(self, station: Station) -> list[Station]:
        return [other for other in self.stations if other is not station]

    def check_address(self, station: Station, address: Address) -> None:
        for other in self.neighbours(station):
            if reason := address.clash_with(other.address):
                error = ConfigError(f"cannot share the line with {other.name}: {reason}")
                raise error.at(self.name, station.name)

    def _wind_down(self, station: Station) -> None:
        if station.wind_down is not None and self.connection.running:
            station.parting = asyncio.create_task(station.wind_down(), context=Context())
            self._partings.add(station.parting)
            station.parting.add_done_callback(self._partings.discard)

    def _opened(self) -> None:
        for station in self.stations:
            station.health.generation += 1  # readers are often powered through the pulled cable
        if self.is_gateway:
            self.dials += 1
            # What the gateway took from the old connection, it may pass on only now.
            for station in self.stations:
                station.late_reply.renew(self.scheduler.clock())
