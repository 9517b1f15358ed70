"""What the common calls send to an OSDP reader."""

import asyncio
from collections.abc import Mapping
from typing import TypeVar

from busmgr.bus.addressing import ANY_OTHER
from busmgr.bus.holds import Hold, Purpose
from busmgr.cards import Card
from busmgr.errors import BusmgrError, LinkError, OutcomeUnknownError, ReaderError
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour, Driver
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames, records
from busmgr.readers.osdp.commands import Action, Code, OsdpCommand, Reply
from busmgr.readers.osdp.exchange import OsdpExchange
from busmgr.readers.osdp.keypad import Keypad
from busmgr.readers.osdp.keys import ChannelKey
from busmgr.readers.osdp.link import Link
from busmgr.readers.osdp.listener import Listener
from busmgr.readers.osdp.results import Function
from busmgr.readers.osdp.secure import BLOCK

T = TypeVar("T")

# It leaves five seconds for further tries, and for the timeouts of neighbours that have just died.
_KEEP_ALIVE_AFTER = 3.0
# A round may take longer than that, but never this long: 127 readers at 9600 baud need 4.5 s.
_LATEST_KEEP_ALIVE = 5.0
_MOST_REPORTS_A_POLL = 8
_TIMED_LED = 2
_SOUND, _SILENCE = 2, 1
_FEATURES = {"beep": Function.BUZZER, "text": Function.DISPLAY}
_OWN_LINE = (
    "an OSDP reader may end its session at another protocol's frame, and others may act on "
    "its encrypted ones; give OSDP readers a line of their own"
)


class OsdpDriver(Driver):
    """Until the reader has listed its capabilities, it is taken to have everything."""

    features = frozenset({"tamper", *_FEATURES})
    input_numbers = output_numbers = range(256)
    reports_inputs = True

    def __init__(self, channel: Channel, key: ChannelKey | None, keypad: Keypad | None) -> None:
        super().__init__(channel)
        address = frames.BROADCAST if channel.address is None else channel.address
        self.link = Link(address, key, self._deliver, channel.warn)
        self.listener = Listener(channel, keypad)
        self.features |= {"keypad"} if keypad else set()
        self._generation: int | None = None

    def conflicts(self, address: int) -> Mapping[str, str]:
        return {ANY_OTHER: _OWN_LINE}

    # Commands

    def exchange(self, command: Command[T], arguments: bytes) -> OsdpExchange[T]:
        assert isinstance(command, OsdpCommand)
        channel = self.channel
        if self._generation != channel.health.generation:
            self._generation = channel.health.generation
            self.link.read_state_again()
            self._arrange_keep_alive()
        return OsdpExchange(self.link, command, arguments, channel.now)

    async def perform(self, command: Command[T], arguments: bytes) -> T:
        if len(arguments) > (room := self.most_data()):
            raise ValueError(f"that is {len(arguments) - room} bytes more than the reader takes")
        exchange = self.exchange(command, arguments)
        request = exchange.own
        try:
            return await self.channel.run(exchange)
        except BusmgrError as error:
            self.link.withdraw(request)
            self.channel.here(error, command.name)
            if request.command.idempotent or not request.sent or error is request.outcome:
                raise
            unknown = OutcomeUnknownError(
                f"it may or may not have been carried out, so look before repeating it: {error}"
            )
            raise self.channel.here(unknown, command.name) from error

    async def initialise(self) -> None:
        if self.link.capabilities is None:
            await self.perform(c.ID, b"\0")  # the link asks for them before it sends anything else

    def most_data(self, longest_frame: int = frames.LONGEST) -> int:
        """The bytes that fit in one command, with room for encryption."""
        has = self.link.capabilities
        longest = min(longest_frame, has.longest_frame if has else frames.LONGEST_FOR_ALL)
        return (longest - frames.OVERHEAD) // BLOCK * BLOCK - 1

    # Polls

    async def probe(self) -> None:
        """Nothing is cheaper than the poll that follows."""

    async def look(self) -> Card | None:
        """The oldest card that no poll has returned. Other reports do not hold one up."""
        cards, self.listener.keeps_cards = self.listener.cards, True
        if self.channel.is_polled:
            cards.clear()  # they have become events
        for _ in range(_MOST_REPORTS_A_POLL):
            if cards or not await self.fetch_report():
                break
        return cards.popleft() if cards else None

    async def fetch_report(self) -> bool:
        """Send POLL. Returns whether the reader had something to say, which has been reported."""
        return await self.channel.run(self.exchange(c.POLL, b""))

    async def poll_for_reports(self) -> None:
        """Take a poll's turn, but leave any card for `poll` to return."""
        access = self.channel.access
        if access.current_hold() is not None:
            await self.fetch_report()
            return
        with Hold(access, Purpose.POLL, None, True):
            await self.fetch_report()

    def _deliver(self, reply: Reply) -> None:
        # Just after the exchange, so that a reader is online before it has anything to report.
        asyncio.get_running_loop().call_soon(self.listener.hear, reply)
        if reply.code == Code.PDCAP and (has := self.link.capabilities):
            self.input_numbers = range(has.count(Function.INPUTS))
            self.output_numbers = range(has.count(Function.OUTPUTS))
            listed = {name for name, function in _FEATURES.items() if has[function].level}
            self.features = self.features.difference(_FEATURES) | listed

    def _arrange_keep_alive(self) -> None:
        """Later than a round of polls, or on a full, slow line it would crowd everything out."""
        line = self.channel.line
        round_time = len(line.stations) * 2 * frames.OVERHEAD * line.settings.character_time
        after = min(max(_KEEP_ALIVE_AFTER, 1.5 * round_time), _LATEST_KEEP_ALIVE)
        self.channel.keep_alive(after, lambda: self.exchange(c.POLL, b""))

    # Signals. Each waits for the capabilities inside `prepared`, where nothing overtakes it.

    async def show(self, colour: Colour) -> None:
        async with self.prepared():
            if (has := self.link.capabilities) and not has[Function.LEDS].level:
                raise self.unsupported("reader has no LED", "led")
            await self.perform(c.LED, records.led(records.pattern(colour)))

    async def show_for(self, colour: Colour, seconds: float) -> bool:
        async with self.prepared():
            has, count = self.link.capabilities, records.timer(seconds)
            if count is None or (has and has[Function.LEDS].level < _TIMED_LED):
                return False
            return await self._is_taken(c.LED, records.led(records.pattern(colour), count))

    async def beep(self, duration: float) -> None:
        await self.sound(duration, 0, 1)

    async def sound(self, duration: float, pause: float, count: int) -> None:
        tone = _SOUND if duration else _SILENCE
        await self.call_if("beep", "has no buzzer", c.BUZ, None, tone, duration, pause, count)

    async def set_output(self, number: int, on: bool) -> None:
        async with self.prepared():
            self._require_output(number)
            self.listener.outputs_maybe_on.add(number)
            await self.perform(c.OUT, records.output(number, Action.ON if on else Action.OFF))
        if not on:
            self.listener.outputs_maybe_on.discard(number)

    async def set_output_for(self, number: int, on: bool, seconds: float) -> bool:
        if (count := records.timer(seconds)) is None:
            return False
        async with self.prepared():
            self._require_output(number)
            # A timer ends in the lasting state, so that is set too unless it is sure to be right.
            maybe_on = self.listener.outputs_maybe_on
            data = records.output(number, Action.TIMED_ON if on else Action.TIMED_OFF, count)
            if not on:
                maybe_on.add(number)
                data += records.output(number, Action.ON_AFTER_TIMER)
            elif number in maybe_on:
                data += records.output(number, Action.OFF_AFTER_TIMER)
            return await self._is_taken(c.OUT, data)

    async def read_inputs(self) -> tuple[bool, ...]:
        async with self.prepared():
            if not self.input_numbers:
                raise self.unsupported("reader has no inputs", "inputs")
            return await self.perform(c.ISTAT, b"")

    async def call_if(self, feature: str, lack: str, command: Command[T], *values: object) -> T:
        """Like `call`, for a signal that not every reader has."""
        arguments = command.encode(values)
        with self.channel.signal():
            async with self.prepared():
                if feature not in self.features:
                    raise self.unsupported(f"reader {lack}", command.name)
                return await self.perform(command, arguments)

    def _require_output(self, number: int) -> None:
        if number not in self.output_numbers:
            raise self.unsupported(f"reader has no output {number}", "output")

    async def _is_taken(self, command: Command[None], data: bytes) -> bool:
        """False if the reader refuses a timed signal, so that the host must keep the time."""
        try:
            await self.perform(command, data)
        except LinkError:
            raise
        except ReaderError:
            return False
        return True
