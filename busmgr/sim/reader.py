"""What all simulated readers share."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self, TypeVar

from busmgr.bus import Discarded
from busmgr.readers import Deframer, Reader
from busmgr.readers.framing import Parser
from busmgr.sim.cards.base import SimCard
from busmgr.sim.field import Field

F = TypeVar("F")

HISTORY = 1000
_BYTE_TIMEOUT = 0.03


class Wiring(Protocol):
    """A reader's side of its `SimLine`."""

    heard_at: float | None
    replies: deque[tuple["SimReader", bytes]]

    @property
    def host(self) -> object: ...

    def lets_through(self, reader: "SimReader", command: str) -> bool: ...

    def carry_answer(
        self, reader: "SimReader", data: bytes, delay: float, command: str | None
    ) -> float: ...


class SimReader(ABC):
    """A reader that parses the bytes on its line, and answers in the order it was asked."""

    handle: ClassVar[type[Reader]]
    """The driver for this model."""
    factory_address: ClassVar[int] = 0

    def __init__(
        self, address: int | None = None, *, baudrate: int | None = None, device_time: float = 0.002
    ) -> None:
        """Without `baudrate`, the reader runs at the speed of the line it is put on."""
        self.address = self.factory_address if address is None else address
        self.baudrate = baudrate
        self.device_time = device_time
        self.field = Field()
        self.led = "off"
        """One of "off", "red", "green" and "both"."""
        self.beeps = 0
        self.commands: deque[str] = deque(maxlen=HISTORY)
        """The latest commands that reached it, under the manual's names."""
        self.powered = True
        self.power_cuts = 0
        self.line: Wiring | None = None
        self._booted_at = float("-inf")
        self._deframer: Deframer[Any] | None = None
        self._heard_at = 0.0

    @classmethod
    def like(cls, reader: Reader) -> Self:
        """One that this handle can talk to, as `busmgr sim` makes for each reader of a config."""
        unaddressed = reader.address is None or reader.address in reader.broadcast_addresses
        return cls() if unaddressed else cls(reader.address)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.address}>"

    def present(self, card: SimCard) -> None:
        """Put a card in the field, and leave it there."""
        if card not in self.field.cards:
            card.reset()
            self.field.cards.append(card)

    def remove(self, card: SimCard | None = None) -> None:
        """Take one card out of the field, or all of them."""
        self.field.cards = [] if card is None else [c for c in self.field.cards if c is not card]

    async def tap(self, card: SimCard, seconds: float = 0.3) -> None:
        self.present(card)
        try:
            await asyncio.sleep(seconds)
        finally:
            self.remove(card)

    def power_off(self) -> None:
        self.powered = False
        self.power_cuts += 1
        self.field.reset()

    def power_on(self, boot_time: float = 0) -> None:
        """Start with all volatile state forgotten, deaf for the first `boot_time` seconds."""
        self.powered = True
        self.led = "off"
        self.field.on = True
        self._deframer = None
        if boot_time:
            self._booted_at = asyncio.get_running_loop().time() + boot_time
        self._boot()

    def power_cycle(self, boot_time: float = 0) -> None:
        self.power_off()
        self.power_on(boot_time)

    # For its line.

    def receive(self, data: bytes, baudrate: int, at: float) -> None:
        if self.powered and self.baudrate == baudrate and at >= self._booted_at:
            self._hear(data)

    def host_connected(self) -> None:
        self._host_connected()

    # What a model supplies.

    @abstractmethod
    def _hear(self, data: bytes) -> None:
        """Take bytes from the host. For each command, call `_accept` and then `_send`."""

    @abstractmethod
    def _boot(self) -> None:
        """Set the volatile state to what it is after power-up."""

    def _host_connected(self) -> None:  # noqa: B027
        """A loop is now running, so a model that speaks unasked can start its timers."""

    # What a model uses.

    def _accept(self, command: str) -> bool:
        """Announce a command before acting on it. False means that a fault has swallowed it."""
        if self.line is None or not self.line.lets_through(self, command):
            return False
        self.commands.append(command)
        return True

    def _send(self, data: bytes, delay: float | None = None, *, of_command: bool = True) -> float:
        """Answer after `delay`, by default the device time, and after any earlier answer.

        Returns when the last byte will have left. Faults that are narrowed to a command strike
        only what is sent `of_command`.
        """
        if self.line is None:
            return self._now()
        command = self.commands[-1] if of_command and self.commands else None
        return self.line.carry_answer(
            self, data, self.device_time if delay is None else delay, command
        )

    def _now(self) -> float:
        """When the bytes being heard came off the wire, however late the loop's timer is."""
        return (self.line and self.line.heard_at) or asyncio.get_running_loop().time()

    def _later(self, delay: float, action: Callable[[], None]) -> asyncio.TimerHandle:
        """Do something after a while, unless the power is cut first."""
        cuts = self.power_cuts
        loop = asyncio.get_running_loop()
        return loop.call_later(delay, lambda: action() if cuts == self.power_cuts else None)

    def _frames(self, data: bytes, start: bytes, parse: Parser[F]) -> list[F]:
        """The requests that these bytes complete."""
        now = asyncio.get_running_loop().time()
        if self._deframer is None or now - self._heard_at > _BYTE_TIMEOUT:
            self._deframer = Deframer(start, parse, Discarded())
        self._heard_at = now
        frames: list[F] = self._deframer.feed(data)
        if not frames and (unfinished := self._deframer.buffer):
            # What is waiting may be a false start inside another vendor's frame.
            afresh = Deframer(start, parse, Discarded())
            if frames := afresh.feed(unfinished) + afresh.abandon():
                self._deframer = afresh
        return frames
