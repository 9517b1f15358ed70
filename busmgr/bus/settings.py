"""A line's settings, and the timing that a reader or a call may override."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, get_args

Parity = Literal["none", "even", "odd"]
EchoMode = Literal["auto", "on", "off"]

call_timing: ContextVar[Mapping[str, Any] | None] = ContextVar("call_timing", default=None)


@dataclass(frozen=True, slots=True)
class Timing:
    packet_timeout: float | None = None
    """None works it out for each command."""
    byte_timeout: float = 0.03
    retries: int = 2


def timing_overrides(
    packet_timeout: float | None, byte_timeout: float | None, retries: int | None
) -> dict[str, Any]:
    """Check the values that were given, and return them as fields of `Timing`."""
    timeouts = {"packet_timeout": packet_timeout, "byte_timeout": byte_timeout}
    for name, seconds in timeouts.items():
        _check_seconds(name, seconds)
        if seconds == 0:
            raise ValueError(f"{name} must be more than 0 seconds")
    if retries is not None and (not isinstance(retries, int) or retries < 0):
        raise ValueError(f"retries must be a whole number, 0 or more, not {retries!r}")
    given = {**timeouts, "retries": retries}
    return {name: value for name, value in given.items() if value is not None}


@contextmanager
def timing(
    *,
    packet_timeout: float | None = None,
    byte_timeout: float | None = None,
    retries: int | None = None,
) -> Iterator[None]:
    """Override the line's and the reader's timing for the calls made inside this block."""
    overrides = timing_overrides(packet_timeout, byte_timeout, retries)
    token = call_timing.set({**(call_timing.get() or {}), **overrides})
    try:
        yield
    finally:
        call_timing.reset(token)


@dataclass(frozen=True, slots=True, kw_only=True)
class LineSettings:
    """The arguments of `open_bus`, checked and with their defaults filled in."""

    baudrate: int
    parity: Parity
    rs485: bool
    low_latency: bool
    echo: EchoMode
    allowance: float
    turnaround: float | None
    quiet_time: float
    timing: Timing
    trace: bool
    stopbits: int = 1
    listen_only: bool = False
    """For a line that another master runs: keep RTS low, and drop no gateway's greeting."""
    guard_time: float = 0.0
    """The longest quiet that any reader on the line needs before a request."""

    def __post_init__(self) -> None:
        if not isinstance(self.baudrate, int) or self.baudrate <= 0:
            raise ValueError(f"baudrate must be a positive whole number, not {self.baudrate!r}")
        for name, choices in ("parity", get_args(Parity)), ("echo", get_args(EchoMode)):
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        if self.stopbits not in (1, 2) or not isinstance(self.stopbits, int):
            raise ValueError(f"stopbits must be 1 or 2, not {self.stopbits!r}")
        for name in "allowance", "turnaround", "quiet_time":
            _check_seconds(name, getattr(self, name))

    @property
    def character_time(self) -> float:
        """Seconds for a start bit, eight data bits, any parity bit and the stop bits."""
        return (9 + (self.parity != "none") + self.stopbits) / self.baudrate

    @property
    def gap(self) -> float:
        """The quiet needed before sending."""
        # The loop's timer counts milliseconds; rounding up would slow a fast line by a third.
        default = math.floor(2 * self.character_time * 1000) / 1000
        return max(self.guard_time, default if self.turnaround is None else self.turnaround)


def _check_seconds(name: str, seconds: float | None) -> None:
    if seconds is not None and not (isinstance(seconds, int | float) and 0 <= seconds < math.inf):
        raise ValueError(f"{name} must be a number of seconds, not {seconds!r}")
