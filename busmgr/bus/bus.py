"""The public face of a line."""

import os
from dataclasses import replace
from typing import Self

from busmgr.bus.counters import Counters
from busmgr.bus.line import Line
from busmgr.bus.ports.locate import connector_for
from busmgr.bus.ports.port import Connector
from busmgr.bus.settings import EchoMode, LineSettings, Parity, Timing, timing_overrides
from busmgr.errors import BusmgrError, ConfigError, LineDownError

_SERIAL_ALLOWANCE = 0.03
_GATEWAY_ALLOWANCE = 0.25
_GATEWAY_BYTE_TIMEOUT = 0.1


class Bus:
    """One line and its scheduler. Get one from `open_bus`, and use it with `async with`."""

    def __init__(self, connector: Connector, name: str, settings: LineSettings) -> None:
        self.name = name
        self.line = Line(connector, name, settings)
        """The workings, for handles and the manager. They may change in any release."""
        self._connection = self.line.connection
        self._scheduler = self.line.scheduler

    def __repr__(self) -> str:
        return f"<Bus {self.name} at {self.baudrate} baud>"

    async def __aenter__(self) -> Self:
        if self._connection.running:
            raise RuntimeError(f"line {self.name} is already open")
        try:
            await self._connection.connect()
        except BaseException as error:
            await self._connection.aclose()  # a listen:// port would go on listening
            if isinstance(error, LineDownError):
                error.at(self.name)
            raise
        self._connection.keep_open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.line.aclose()

    @property
    def baudrate(self) -> int:
        """The speed of our end."""
        return self._scheduler.settings.baudrate

    @property
    def is_up(self) -> bool:
        """Whether the port is open now."""
        return bool(self._connection.is_up)

    @property
    def is_gateway(self) -> bool:
        """Whether a network lies between us and the line."""
        return self.line.is_gateway

    @property
    def can_set_baudrate(self) -> bool:
        """Whether `set_baudrate` works: on a local port or RFC 2217, and not on a raw gateway."""
        return getattr(self._connection.connector, "can_set_baudrate", not self.is_gateway)

    @property
    def echoes(self) -> bool | None:
        """Whether the adapter hears its own requests. None until an exchange has shown it."""
        wire = self._scheduler.wire
        return None if wire is None else wire.echo.echoes

    @property
    def counters(self) -> Counters:
        """A snapshot of the totals over every reader that the line has had."""
        return self.line.counters

    async def wait_until_up(self) -> None:
        """Wait until the port is open, which it may be already."""
        await self._connection.opened.wait()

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


def open_bus(
    port: str | os.PathLike[str] | Connector,
    baudrate: int = 115200,
    *,
    name: str | None = None,
    parity: Parity = "none",
    stopbits: int = 1,
    peer: str | None = None,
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
        port: A device path or a simulated line. For a gateway, `socket://host:port` if it is raw,
            `rfc2217://host:port`, or `listen://address:port` if it dials in.
        baudrate: The line's speed. A raw gateway is not told, but timeouts depend on it.
        name: What logs and errors call the line; by default, the port.
        parity: "none", "even" or "odd".
        stopbits: 1 or 2.
        peer: The IP address of the one gateway that may dial in to a `listen://` port.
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
    connector = connector_for(port, peer)
    defaults = Timing(byte_timeout=_GATEWAY_BYTE_TIMEOUT) if connector.is_gateway else Timing()
    if allowance is None:
        allowance = _GATEWAY_ALLOWANCE if connector.is_gateway else _SERIAL_ALLOWANCE
    if rs485 and connector.is_gateway:
        raise ConfigError("rs485 is for local ports; a gateway switches direction by itself")
    settings = LineSettings(
        baudrate=baudrate,
        parity=parity,
        stopbits=stopbits,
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
