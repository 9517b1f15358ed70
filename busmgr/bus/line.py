"""The public face of a line."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from busmgr._log import Log
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Exchange
from busmgr.bus.keeper import Keeper
from busmgr.bus.port import Connector
from busmgr.bus.serial_port import SerialConnector
from busmgr.bus.settings import EchoMode, LineSettings, Parity, Timing, timing_overrides
from busmgr.bus.sharing import Seat
from busmgr.bus.station import Station
from busmgr.bus.tcp_port import TcpConnector
from busmgr.errors import BusmgrError, ConfigError, LineDownError

_SERIAL_ALLOWANCE = 0.03
_GATEWAY_ALLOWANCE = 0.25
_GATEWAY_BYTE_TIMEOUT = 0.1


class Bus:
    """One line and its scheduler. Get one from `open_bus`, and use it with `async with`."""

    def __init__(self, connector: Connector, name: str, settings: LineSettings) -> None:
        self.name = name
        self._connector = connector
        self._log = Log(line=name)
        self._keeper = Keeper(connector, settings, self._log)
        self._keeper.on_open = self._expect_restarts
        self._scheduler = self._keeper.scheduler
        self._stations: list[Station] = []

    def __repr__(self) -> str:
        return f"<Bus {self.name} at {self.baudrate} baud>"

    async def __aenter__(self) -> Self:
        if self._keeper.running:
            raise RuntimeError(f"line {self.name} is already open")
        try:
            await self._keeper.connect()
        except LineDownError as error:
            raise error.at(self.name) from error.__cause__
        self._keeper.keep_open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._keeper.aclose()

    @property
    def baudrate(self) -> int:
        return self._scheduler.settings.baudrate

    @property
    def is_up(self) -> bool:
        return bool(self._keeper.is_up)

    @property
    def is_gateway(self) -> bool:
        return self._connector.is_gateway

    @property
    def echoes(self) -> bool | None:
        """Whether the adapter hears its own requests. None until an exchange has shown it."""
        wire = self._scheduler.wire
        return None if wire is None else wire.echo.echoes

    @property
    def counters(self) -> Counters:
        """A snapshot of the totals over every reader that the line has had."""
        start = Counters() + self._scheduler.counters
        return sum((station.counters for station in self._stations), start)

    async def wait_until_up(self) -> None:
        await self._keeper.opened.wait()

    def set_baudrate(self, baudrate: int) -> None:
        """Change the speed of our end. Readers still at the old speed fall silent."""
        scheduler = self._scheduler
        settings = replace(scheduler.settings, baudrate=baudrate)
        if scheduler.wire is not None:
            try:
                scheduler.wire.port.set_baudrate(baudrate)
            except BusmgrError as error:
                raise error.at(self.name) from error.__cause__
        scheduler.configure(settings)

    # The rest is for the package's handles and its manager.

    def _open_patiently(self, on_change: Callable[[bool, str | None], None]) -> None:
        """Open in the background, and report a failure. Calls wait for the first attempt."""
        self._keeper.on_change = on_change
        self._scheduler.expect_port()
        self._keeper.keep_open()

    def _attach(
        self,
        name: str,
        seat: Seat,
        timing: Mapping[str, Any],
        make_fence: Callable[[], Exchange[Any] | None],
    ) -> Station:
        station = Station(
            self._scheduler,
            self._log,
            line=self.name,
            name=name,
            seat=seat,
            timing=timing,
            make_fence=make_fence,
        )
        self._check_seat(station, seat)
        self._stations.append(station)
        self._count_protocols()
        return station

    def _detach(self, station: Station) -> None:
        if not station.detached:
            station.detached = True
            self._stations.remove(station)
            self._scheduler.counters += station.counters
            self._set_guard_time(station, 0.0)
            self._count_protocols()

    def _count_protocols(self) -> None:
        self._scheduler.mixed = len({station.seat.protocol for station in self._stations}) > 1

    def _set_guard_time(self, station: Station, seconds: float) -> None:
        station.guard_time = seconds
        longest = max((other.guard_time for other in self._stations), default=0.0)
        self._scheduler.configure(replace(self._scheduler.settings, guard_time=longest))

    def _neighbours(self, station: Station) -> list[Station]:
        return [other for other in self._stations if other is not station]

    def _check_seat(self, station: Station, seat: Seat) -> None:
        for other in self._neighbours(station):
            if reason := seat.clash_with(other.seat):
                error = ConfigError(f"cannot share the line with {other.name}: {reason}")
                raise error.at(self.name, station.name)

    def _expect_restarts(self) -> None:
        """Readers are often powered through the cable that was pulled."""
        for station in self._stations:
            station.health.generation += 1


def open_bus(
    port: str | os.PathLike[str] | Connector,
    baudrate: int = 115200,
    *,
    name: str | None = None,
    parity: Parity = "none",
    rs485: bool = False,
    low_latency: bool = True,
    echo: EchoMode = "auto",
    packet_timeout: float | None = None,
    byte_timeout: float | None = None,
    retries: int | None = None,
    allowance: float | None = None,
    turnaround: float | None = None,
    quiet_time: float = 0.2,
    trace: bool = False,
) -> Bus:
    """Describe a line, which `async with` then opens. Times are in seconds.

    Args:
        port: A device path, `socket://host:port`, or a simulated line.
        baudrate: The line's speed. A gateway is not told, but timeouts depend on it.
        name: What logs and errors call the line; by default, the port.
        parity: "none", "even" or "odd".
        rs485: Have the kernel drive the transceiver's direction. Failing to is an error.
        low_latency: Ask a USB adapter not to batch bytes, if it can.
        echo: Whether the adapter hears its own requests: "auto", "on" or "off".
        packet_timeout: One wait for every command, in place of the one worked out for each.
        byte_timeout: The silence that abandons half a frame: 30 ms, or 100 ms on a gateway.
        retries: Further attempts for a command that may be repeated; 2 by default.
        allowance: The adapter's share of each packet timeout: 30 ms, or 250 ms on a gateway.
        turnaround: The quiet before each request; by default about two characters.
        quiet_time: The quiet after a lost reply that would not have named its sender.
        trace: Log every frame at debug level, with keys and card contents hidden.
    """
    connector = _connector_for(port)
    defaults = Timing(byte_timeout=_GATEWAY_BYTE_TIMEOUT) if connector.is_gateway else Timing()
    if allowance is None:
        allowance = _GATEWAY_ALLOWANCE if connector.is_gateway else _SERIAL_ALLOWANCE
    if rs485 and connector.is_gateway:
        raise ConfigError("rs485 is for local ports; a gateway switches direction by itself")
    settings = LineSettings(
        baudrate=baudrate,
        parity=parity,
        rs485=rs485,
        low_latency=low_latency,
        echo=echo,
        allowance=allowance,
        turnaround=turnaround,
        quiet_time=quiet_time,
        timing=replace(defaults, **timing_overrides(packet_timeout, byte_timeout, retries)),
        trace=trace,
    )
    return Bus(connector, name or connector.name, settings)


def _connector_for(port: str | os.PathLike[str] | Connector) -> Connector:
    if not isinstance(port, str | os.PathLike):
        if not hasattr(port, "connect"):
            raise ValueError(f"port must be a device path or socket://host:port, not {port!r}")
        return port
    text = os.fspath(port)
    return TcpConnector.from_url(text) if "://" in text else SerialConnector(text)
