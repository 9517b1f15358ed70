"""Driving the reader itself: its set-up, LEDs and user port, and storing and restarting."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.errors import LOST_REPLY, OutcomeUnknownError
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues, registers
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.exchange import Ask
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.live_settings import FAST_POLL, Change, LiveSettings
from busmgr.readers.acg.registers import Flag, Register
from busmgr.readers.acg.status import Status
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver

T = TypeVar("T")

_RESET_ATTEMPTS = 3


class DeviceDriver(FieldDriver):
    """What needs no card. `AcgDriver` adds the card steps."""

    output_numbers = input_numbers = range(1)  # both are the user port

    def __init__(self, channel: Channel, link: Link, fast_poll: bool) -> None:
        super().__init__(channel)
        self.link = link
        self.settings = LiveSettings(self, link, FAST_POLL if fast_poll else ())
        self._port_uses: set[str] = set()

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        return Ask(self.link, cast("AcgCommand[T]", command), arguments)

    def fence(self) -> Exchange[Any]:
        return Ask(self.link, c.GET_VERSION)

    async def show(self, colour: Colour) -> None:
        # Without the flag, which any restart clears, the next command would change the colour.
        take_over = c.SET_FLAG, bytes([registers.LIVE_FLAGS[Flag.MANUAL_LED], True])
        await self.converse(Ask(self.link, c.SET_LED[colour], prelude=take_over))

    async def set_output(self, number: int, on: bool) -> None:
        self._use_port_as("output")
        await self.call(c.WRITE_PORT, on)

    async def read_inputs(self) -> tuple[bool, ...]:
        self._use_port_as("input")
        return (bool(await self.call(c.READ_PORT)),)

    def _use_port_as(self, use: str) -> None:
        if self._port_uses and use not in self._port_uses:
            cure = "it is one pin, and reading it may end the output; use it one way only"
            self.channel.warn("user port is both input and output", next=cure)
        self._port_uses.add(use)

    async def reset(self) -> None:
        await self.ready()
        self.settings.forget_changes()
        await self.restart()
        await self.ready()

    async def change(self, change: Change) -> None:
        await self.settings.change(change)
        self.refresh_every = self.settings.restore_every
        self.search.trust_set_up()

    async def store(self, command: AcgCommand[None], register: int, value: int) -> None:
        await self.ready()
        self.settings.note_stored(register, value)
        await self.call(command, register, value)
        # The reply repeats the value, and this one is also the letter that says "failed".
        in_doubt = value == Status.FAILURE and not self.link.marks_errors
        if in_doubt and await self.call(c.READ_REGISTER, register) != value:
            raise self.channel.here(Status.error_for(Status.FAILURE), command.name)

    async def store_once(self, register: Register, value: int, effect: str) -> None:
        """Store a setting that changes how the reader is reached."""
        try:
            await self.store(c.WRITE_REGISTER.once(), register, value)
        except OutcomeUnknownError as error:
            cure = f"call this again, or after its next restart the reader may {effect}"
            error.args = (f"{error.args[0]}; {cure}",)
            raise

    async def restart(self) -> None:
        try:
            await self.channel.run(dialogues.Restart(self.link))
        finally:
            self.channel.forget_set_up()

    async def restart_until(self, greet: Callable[[], Awaitable[object]], where: str) -> None:
        """A reset is not acknowledged, so the proof is that the reader answers in its new way."""
        for _ in range(_RESET_ATTEMPTS):
            with suppress(*LOST_REPLY):
                await self.restart()
            # A fence would go where the reader no longer is.
            self.channel.station.late_reply.rule_out()
            with suppress(*LOST_REPLY):
                await greet()
                return
            self.channel.station.late_reply.rule_out()
        problem = OutcomeUnknownError(
            f"the change is stored, but the reader does not answer at {where}; "
            "power-cycle it, and look for it there"
        )
        raise self.channel.here(problem, c.RESET.name)

    async def greet(self, link: Link) -> None:
        await self.channel.run(Ask(link, c.GET_VERSION))

    async def greet_at(self, baudrate: int) -> None:
        old = self.channel.bus.baudrate
        self.channel.bus.set_baudrate(baudrate)
        try:
            await self.greet(self.link)
        except LOST_REPLY:
            self.channel.bus.set_baudrate(old)
            raise

    async def converse(self, exchange: Exchange[T]) -> T:
        async with self.prepared():
            return await self.channel.run(exchange)

    async def probe(self) -> None:
        await self.run(c.GET_VERSION)

    async def initialise(self) -> None:
        self.link.identity = None
        await self.probe()  # the reply shows the frame version, and whether the line echoes
        await self.settings.load()
        self.refresh_every = self.settings.restore_every

    async def refresh(self) -> bool:
        await self.settings.restore()
        return False
