"""The config's `[lines.NAME]`."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    ValidationInfo,
    field_validator,
)

from busmgr.bus.settings import EchoMode, Parity
from busmgr.service.config.tables import Seconds, Timed, Whole, from_config_folder, word


def _switch(value: object) -> object:
    return ("on" if value else "off") if isinstance(value, bool) else word(value)


class LineConfig(Timed):
    """One RS485 line. The keys are the arguments of `open_bus`, and have its defaults."""

    port: str
    """A device path, or a gateway: socket://host:port, rfc2217://host:port or listen://host:port."""
    baudrate: Whole | None = None
    """By default, the factory speed of the line's readers."""
    parity: Annotated[Parity, BeforeValidator(word)] | None = None
    stopbits: Whole | None = None
    """1 or 2."""
    peer: str | None = None
    """The IP address of the one gateway that may dial in to a listen:// port."""
    rs485: bool | None = None
    """Have the kernel drive the transceiver's direction."""
    low_latency: bool | None = None
    """Ask a USB adapter not to batch bytes."""
    echo: Annotated[EchoMode, BeforeValidator(_switch)] | None = None
    """Whether the adapter hears its own requests."""
    allowance: Seconds | None = None
    """The adapter's share of each packet timeout."""
    turnaround: Seconds | None = None
    """The quiet before each request."""
    quiet_time: Seconds | None = None
    """The quiet after a lost reply that would not have named its sender."""
    trace: bool | None = None
    """Log every frame, with keys hidden."""

    @field_validator("port")
    @classmethod
    def _check_port(cls, port: str, info: ValidationInfo) -> str:
        if not (port := port.strip()) or not port.isprintable():
            raise ValueError('must be a path such as "/dev/ttyUSB0", or "socket://host:port"')
        return port if "://" in port else from_config_folder(port, info)
