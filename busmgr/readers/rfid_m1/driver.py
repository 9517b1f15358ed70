"""Driving an RFID-M1: its link, its signals and its card steps."""

from typing import Any, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import BLOCK_SIZE, Card, Key, Uid, is_trailer
from busmgr.cards.uid import cascade_parts
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Colour
from busmgr.readers.polling import FieldDriver
from busmgr.readers.rfid_m1 import commands as c
from busmgr.readers.rfid_m1.exchange import Fence, M1Exchange, Sequence
from busmgr.readers.rfid_m1.outputs import Outputs, SetPort

T = TypeVar("T")

_READ_ONE = c.sized(c.READ, BLOCK_SIZE)


class M1Driver(FieldDriver):
    features = frozenset({"beep", "mifare", "ultralight"})
    output_numbers = input_numbers = c.PORT_BITS

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._sequence = Sequence()
        self._outputs = Outputs()

    def exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        if command is c.SET_PORT:
            change = SetPort(arguments, self.channel.address or 0, self._sequence, self._outputs)
            return cast("Exchange[T]", change)
        own = cast("c.M1Command[T]", command)
        return M1Exchange(own, arguments, self.channel.address or 0, self._sequence)

    def fence(self) -> Exchange[Any]:
        return Fence(self.channel.address or 0, self._sequence)

    async def probe(self) -> None:
        await self.initialise()
        await self.run(c.GET_VERSION)

    async def initialise(self) -> None:
        if self.channel.health.online is False:
            self._sequence.forget()  # it may have been swapped for one with older firmware

    async def show(self, colour: Colour) -> None:
        await self.call(c.SET_LED, (colour == "green") << 1 | (colour == "red"))

    async def beep(self, duration: float) -> None:
        await self.call(c.BUZZER, c.PLAY_PATTERN, duration, 0, 0, 0, 1)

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
        return Card(await self.call(c.HL_REQUEST, True))

    async def select(self, uid: Uid | None) -> Card | None:
        # Step by step, unlike a scan: this gives the ATQA, and can pick one card out of several.
        atqa = await self.call(c.REQUEST, True)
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
        return None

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
