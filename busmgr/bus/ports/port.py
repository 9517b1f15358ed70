"""What the scheduler needs from a serial port, a gateway or a simulated line."""

from typing import Protocol

from busmgr.bus.settings import LineSettings


class Receiver(Protocol):
    def data_received(self, data: bytes) -> None: ...

    def connection_lost(self, exc: Exception | None) -> None: ...


class Port(Protocol):
    """An open connection. It never calls its receiver from inside `write`."""

    def write(self, data: bytes) -> None: ...

    def take_in(self) -> None:
        """Hand the receiver whatever has already arrived, without waiting for the loop."""

    def set_baudrate(self, baudrate: int) -> None: ...

    async def aclose(self) -> None:
        """Close at once, dropping unsent bytes."""


class Connector(Protocol):
    """A place where a port can be opened, again and again.

    A gateway whose port can change speed says so with an attribute, `can_set_baudrate`.
    """

    @property
    def name(self) -> str: ...

    @property
    def is_gateway(self) -> bool:
        """Whether a network lies between, which is slower and can die silently."""

    async def connect(self, receiver: Receiver, settings: LineSettings) -> Port:
        """Open the port, or raise `LineDownError` with the likely cure."""
