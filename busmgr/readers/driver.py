"""What a vendor supplies: how to put a command on the wire, and what the common calls send."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Literal, TypeVar

from busmgr.bus import Exchange
from busmgr.bus.holds import POLL, Hold
from busmgr.cards import Card
from busmgr.errors import ReaderError, UnsupportedError
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command

T = TypeVar("T")
Colour = Literal["red", "green", "off"]


class Driver(ABC):
    """One reader's protocol, and all state that outlives an exchange. It never sees its handle.

    For a reader that is asked what is in its field, subclass `FieldDriver`.
    """

    features: frozenset[str] = frozenset()
    """What `Reader.supports` says yes to, besides the LED, inputs and outputs."""
    output_numbers: range = range(0)
    input_numbers: range = range(0)
    """Those that any reader of this model could have."""
    reports_inputs = False
    """Whether polls report `InputStates`, so that nobody need keep asking with `read_inputs`."""

    def __init__(self, channel: Channel) -> None:
        """No I/O."""
        self.channel = channel

    # What a driver supplies.

    @abstractmethod
    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        """Wrap an encoded command in the wire protocol."""

    @abstractmethod
    async def look(self) -> Card | None:
        """The commands of one poll. What they find goes to the channel's `report` methods too."""

    @abstractmethod
    async def probe(self) -> None:
        """Send the cheapest command, through `run`: it goes to readers not yet initialised."""

    def fence(self) -> Exchange[Any] | None:
        """A harmless exchange that takes no other command's reply, nor any other its reply.

        After a lost reply it goes ahead of the next new command, to flush out the late one.
        Protocols with sequence numbers need none.
        """
        return None

    async def initialise(self) -> None:  # noqa: B027
        """Runs before the first command, and again when the reader or the line comes back."""

    def conflicts(self, address: int) -> Mapping[str, str]:
        """The protocols that a reader at this address must not share a line with, and why."""
        return {}

    @abstractmethod
    async def show(self, colour: Colour) -> None:
        """Set the LED until further notice, and stop any timer that the reader has for it."""

    async def show_for(self, colour: Colour, seconds: float) -> bool:
        """Light the LED, and have the reader put it out. False, with nothing sent, if it cannot."""
        return False

    async def beep(self, duration: float) -> None:
        raise self.unsupported("has no buzzer", "beep")

    async def set_output(self, number: int, on: bool) -> None:
        """Set an output until further notice, and stop any timer that the reader has for it."""
        raise self.unsupported("has no outputs", "output")

    async def set_output_for(self, number: int, on: bool, seconds: float) -> bool:
        """Set an output, and have the reader reverse it. False, with nothing sent, if it cannot."""
        return False

    async def read_inputs(self) -> tuple[bool, ...]:
        raise self.unsupported("has no inputs", "inputs")

    # What a driver and its handle use.

    async def call(self, command: Command[T], *values: Any) -> T:
        """Check and encode the arguments, initialise the reader if need be, and run the command."""
        arguments, channel = command.encode(values), self.channel
        if command.signal:
            with channel.signal():
                async with self.prepared():
                    return await self.perform(command, arguments)
        if channel.is_set_up:
            return await self.perform(command, arguments)
        async with self.prepared():
            return await self.perform(command, arguments)

    async def perform(self, command: Command[T], arguments: bytes) -> T:
        """The last step of `call`, for a driver to wrap. The reader is initialised."""
        return await self.channel.run(self.exchange(command, arguments))

    async def run(self, command: Command[T], *values: Any) -> T:
        """Like `call`, without initialising first."""
        return await self.channel.run(self.exchange(command, command.encode(values)))

    def prepared(self) -> AbstractAsyncContextManager[None]:
        """Inside this the reader is initialised, and no later call has overtaken."""
        return self.channel.set_up(self.initialise)

    async def ready(self) -> None:
        """Initialise the reader, unless that is done or is what this task is doing."""
        if not self.channel.is_set_up:
            async with self.prepared():
                pass

    async def poll(self) -> Card | None:
        channel = self.channel
        if channel.access.current_hold() is not None:
            async with channel.hold(POLL):
                return await self.look()
        with Hold(channel.access, POLL, None, True):
            if channel.health.online is False:
                with suppress(ReaderError):  # a refusal is proof of life
                    await self.probe()
            return await self.look()

    def unsupported(self, what: str, command: str) -> UnsupportedError:
        return self.channel.here(UnsupportedError(f"the {self.channel.model.name} {what}"), command)
