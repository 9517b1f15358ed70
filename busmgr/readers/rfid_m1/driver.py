"""Driving an RFID-M1: its link, its field, its signals and its card steps."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from busmgr.bus import Exchange, Repeat
from busmgr.cards import BLOCK_SIZE, Card, Key, Uid, is_trailer
from busmgr.cards.uid import cascade_parts
from busmgr.errors import NoCardError, ReaderError
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver
from busmgr.readers.reports import Online, Report
from busmgr.readers.rfid_m1 import commands as c
from busmgr.readers.rfid_m1 import results
from busmgr.readers.rfid_m1.exchange import Fence, M1Exchange
from busmgr.readers.rfid_m1.link import Link
from busmgr.readers.rfid_m1.outputs import Outputs, SetPort
from busmgr.readers.rfid_m1.search import Poll, Search
from busmgr.readers.rfid_m1.senders import SenderCheck
from busmgr.readers.rfid_m1.status import Status

T = TypeVar("T")

_READ_ONE = c.sized(c.READ, BLOCK_SIZE)
# Part of a search, which counts the attempts for the two together.
_FIELD_ON = replace(c.RESET_FIELD, repeat=Repeat.FROM_START)
_SHORTEST_CUT = 0.0001
# A restart leaves the field on, so this is only against another master that has cut it.
_FIELD_ON_EVERY = 10.0
_LONGEST_PATTERN = 5.0


class M1Driver(FieldDriver):
    features = frozenset({"beep", "mifare", "ultralight"})
    output_numbers = input_numbers = c.PORT_BITS
    refresh_every = 1.0

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._link = Link()
        self._senders = SenderCheck(channel, self._link)
        self._outputs = Outputs()
        self._field_is_cut = False
        self._field_on_tries = 0
        self._field_on_at = 0.0
        self._counts_uids: bool | None = None
        """Whether a UID that is padded to 11 bytes has a length byte."""
        self._answered_at_once: set[str] = set()
        """The commands whose patterns this reader is known not to wait for."""
        channel.listeners.append(self._hear)

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        address = self.channel.address or 0
        if command is c.HL_REQUEST:
            return cast("Exchange[T]", Search(c.HL_REQUEST, arguments, address, self._link))
        if command is c.SET_PORT:
            return cast("Exchange[T]", SetPort(arguments, address, self._link, self._outputs))
        return M1Exchange(cast("c.M1Command[T]", command), arguments, address, self._link)

    def fence(self) -> Exchange[Any]:
        return Fence(self.channel.address or 0, self._link)

    async def probe(self) -> None:
        await self.initialise()
        await self.run(c.GET_VERSION)

    async def initialise(self) -> None:
        self._field_on_tries = 2
        self._link.sender = self._link.other_sender = None
        if self.channel.health.online is False:
            self._link.sequence.forget()  # it may have been swapped for one with older firmware

    def renumbered(self, address: int) -> None:
        """The reader has taken a new address."""
        self.channel.moved_to(address)
        self._link.sender = self._link.other_sender = None
        self._link.neighbours.discard(address)

    def _hear(self, report: Report) -> None:
        if report == Online(True):
            self._senders.start_watching()
            self._counts_uids = None
            self._answered_at_once.clear()

    # The field

    async def seek(self, command: Command[T], *values: Any) -> T:
        """`call`, for a command that looks for a card."""
        if self._is_ready_to_seek():
            return await self.call(command, *values)
        async with self.channel.hold():
            await self._prepare_to_seek()
            return await self.call(command, *values)

    async def reset_field(self, off_for: float) -> None:
        c.RESET_FIELD.encode((off_for,))
        async with self.channel.hold():
            self._field_is_cut, self._field_on_tries = not off_for, 2
            await self.call(c.RESET_FIELD, off_for)
            self._field_on_tries = 0

    async def refresh(self) -> bool:
        if self.channel.now() >= self._field_on_at + _FIELD_ON_EVERY:
            self._field_on_tries = 1
        return False

    def _is_ready_to_seek(self) -> bool:
        channel = self.channel
        knows_sender = channel.address or self._link.sender is not None
        return bool(knows_sender and channel.is_set_up and not self._field_on_tries)

    async def _prepare_to_seek(self) -> None:
        """The reader must be held."""
        await self.ready()
        if self._link.sender is None and self.channel.is_unaddressed:
            await self._senders.call_roll()
        # An earlier program may have left the field off. Firmware that is silent is still polled.
        if self._field_on_tries and not self._field_is_cut:
            self._field_on_tries, self._field_on_at = self._field_on_tries - 1, self.channel.now()
            with suppress(ReaderError):
                await self.call(_FIELD_ON, _SHORTEST_CUT)
        self._field_on_tries = 0

    # Signals

    async def show(self, colour: Colour) -> None:
        await self.call(c.SET_LED, (colour == "green") << 1 | (colour == "red"))

    async def beep(self, duration: float) -> None:
        await self.play_tones((duration, 0, 0, 0), 1)

    async def play_tones(self, times: tuple[float, ...], cycles: int) -> None:
        values = (c.PLAY_PATTERN, *times, cycles)
        c.BUZZER.encode(values)
        await self.play(c.BUZZER, sum(times) * cycles, *values)

    async def play(self, command: c.M1Command[None], seconds: float, *values: Any) -> None:
        """Start a pattern. The answer may come only at its end, until we have seen otherwise."""
        if command.name not in self._answered_at_once:
            wait = command.device_time + min(seconds, _LONGEST_PATTERN)
            command = replace(command, device_time=wait, usual_time=None)
        started = self.channel.now()
        await self.call(command, *values)
        if self.channel.now() - started < seconds / 2:
            self._answered_at_once.add(command.name)

    async def set_output(self, number: int, on: bool) -> None:
        await self.set_port(1 << number, on << number)

    async def set_port(self, mask: int, levels: int) -> None:
        """Set the outputs in `mask`, and leave the others as they were last asked to be."""
        c.SET_PORT.encode((mask, levels))
        self._outputs.levels &= levels | ~mask  # "off" counts even if this is never sent
        await self.call(c.SET_PORT, mask, levels)

    async def read_inputs(self) -> tuple[bool, ...]:
        levels = await self.call(c.GET_PORT)
        return tuple(bool(levels >> bit & 1) for bit in c.PORT_BITS)

    # Card steps

    async def scan(self) -> Card | None:
        channel, search = self.channel, self.search
        if not self._is_ready_to_seek():
            async with channel.hold():
                await self._prepare_to_seek()
        # What `call` does, without its layers: a thousand doors share one core.
        empty = False
        try:
            poll = Poll(c.HL_REQUEST, c.WAKE_ALL, channel.address or 0, self._link)
            empty = not (reply := await channel.run(poll))
        except NoCardError:
            empty = True
        except ReaderError as refusal:
            if refusal.status is Status.CRD_ERR:  # in a search, one more kind of radio error
                return None
            raise
        finally:
            search.empty_answers = search.empty_answers + 1 if empty else 0
        if empty:
            return None
        card = await self.card_in(reply, True)
        await self._senders.vouch_for(card)
        return card

    async def card_in(self, reply: bytes, wake_all: bool) -> Card:
        """From MF_HLRequest's reply, or level by level if that can be read in two ways."""
        if (uid := results.uid_in(reply, self._counts_uids)) is not None:
            return Card(uid)
        with suppress(NoCardError):  # the card is awake, and ignores one request
            await self.call(c.REQUEST, wake_all)
        uid = (await self._select_by_levels(None, wake_all)).uid
        if (counted := reply.startswith(bytes([len(uid)]) + uid)) != reply.startswith(uid):
            self._counts_uids = counted
        return Card(uid)

    async def select(self, uid: Uid | None) -> Card | None:
        # Step by step, unlike a scan: this gives the ATQA, and can pick one card out of several.
        card = await self._select_by_levels(uid, True)
        await self._senders.vouch_for(card)
        return card

    async def rest(self) -> None:
        await self.call(c.HALT)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        await self.call(c.LOAD_KEY, key)
        await self.call(c.AUTHENTICATE, key.kind, card.uid[-4:], block)

    async def read(self, block: int) -> bytes:
        return await self.call(_READ_ONE, block, 1)

    async def write(self, block: int, data: bytes) -> None:
        await self.call(c.WRITE.once() if is_trailer(block) else c.WRITE, block, 1, data)

    async def add(self, block: int, amount: int) -> None:
        mode = c.ValueMode.DECREMENT if amount < 0 else c.ValueMode.INCREMENT
        await self.call(c.CHANGE_VALUE, mode, block, abs(amount))
        await self.call(c.TRANSFER, block)

    async def read_pages(self, page: int) -> bytes:
        return await self.read(page)

    async def write_page(self, page: int, data: bytes) -> None:
        # A tag takes a Classic's write too, and keeps the first four of its sixteen bytes.
        await self.call(c.WRITE.once(), page, 1, data.ljust(BLOCK_SIZE, b"\0"))

    async def _select_by_levels(self, uid: Uid | None, wake_all: bool) -> Card:
        atqa = await self.seek(c.REQUEST, wake_all)
        wanted = cascade_parts(uid) if uid else []
        found = b""
        for level in 1, 2, 3:
            seen = await self.call(c.ANTICOLLISION[level])
            part = (
                wanted[level - 1] if seen.several_cards and wanted[level - 1 :] else seen.uid_part
            )
            if (await self.call(c.SELECT[level], part))[0] != c.MORE_LEVELS:
                return Card(Uid(found + part), atqa=atqa)
            found += part[1:]
        raise self.channel.here(NoCardError("the card wants a fourth cascade level"), "Select3")
