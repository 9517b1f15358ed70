"""The two handles: what differs between binary and ASCII mode, and moving from one to the other."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import TypeVar

import anyio

from busmgr.bus.health import LATEST_REPLY
from busmgr.cards import Card
from busmgr.errors import BusmgrError, ConfigError, UnsupportedError
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues, frames
from busmgr.readers.acg.base import station_id
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.handle import AcgReader
from busmgr.readers.acg.link import Company, Link
from busmgr.readers.acg.registers import Flag, Register

T = TypeVar("T")
R = TypeVar("R", bound=AcgReader)

_RFID_M1_SEQUENCE_BYTES = range(0x80, 0x100, 0x10)
_BACKLOG = 256


class AcgDual(AcgReader):
    """An ACG Dual 2.2 in binary mode, at a station ID from 1 to 254."""

    model = "acg-dual"
    addresses = range(1, frames.BROADCAST)
    broadcast_addresses = (frames.BROADCAST,)

    async def station_ids(self) -> list[int]:
        """Every station on the line. It takes the line for 1.6 s at 9600 baud, less if faster."""
        if self._station.seat.address is None:
            self._station.health.fenced()  # all would answer a fence at once
        return await self._station.run(dialogues.RollCall(self.bus.baudrate))

    async def set_address(self, address: int) -> None:
        """Store a new station ID and restart the reader, which this handle follows."""
        station_id(address)
        self._check_new_address(address)
        async with self._hold():
            await self._store_once(Register.STATION_ID, address, f"be station {address}")
            await self._restart_until(lambda: self._greet(Link(address)), f"station {address}")
            self._moved_to(address)
            self._link.station = self._address or frames.BROADCAST

    async def use_ascii_mode(self) -> "AcgDualAscii":
        """Move a reader that is alone on its line to ASCII mode. Returns its new handle."""
        if self.bus._neighbours(self._station):
            problem = ConfigError("a reader in ASCII mode must be alone on its line")
            raise self._here(problem, "use_ascii_mode")
        async with self._hold():
            await _change_mode(self, Link(None), "ASCII mode")
        return _succeed(self, AcgDualAscii, None)

    @asynccontextmanager
    async def continuous_read(self) -> AsyncIterator[AsyncIterator[Card]]:
        """Made of polls: in binary mode the reader's own command does not stream."""

        async def cards() -> AsyncIterator[Card]:
            while reading:
                if card := await self.poll():
                    yield card

        reading = True
        try:
            yield cards()
        finally:
            reading = False

    def _setup(self) -> None:
        self._link = Link(self._address or frames.BROADCAST, self._company)
        super()._setup()

    def _shuns(self, address: int) -> Mapping[str, str]:
        if address not in _RFID_M1_SEQUENCE_BYTES:
            return {}
        return {
            "rfid-m1": f"an ACG with station ID 0x{address:02X} can take an RFID-M1's frames for "
            "its own; give it an ID other than 0x80, 0x90 … 0xF0"
        }

    def _company(self) -> Company:
        station = self._station
        if all(other.seat.protocol != self.protocol for other in self.bus._neighbours(station)):
            return Company.ALONE
        scheduler = station.scheduler
        owed = scheduler.clock() < scheduler.anonymous_loss_at + LATEST_REPLY
        return Company.OWED_A_REPLY if owed else Company.SHARED

    def _trusts_one_reply(self) -> bool:
        # After a loss even a lone handle may hear from a reader whose own handle has gone.
        spotless = self._station.scheduler.anonymous_loss_at == -math.inf
        return spotless and not self.bus._neighbours(self._station)


class AcgDualAscii(AcgReader):
    """An ACG Dual 2.2 in ASCII mode, as it leaves the factory. It is alone on its line."""

    model = "acg-dual-ascii"

    async def set_address(self, address: int) -> None:
        """Store a station ID, which matters only once the reader is in binary mode."""
        station_id(address)
        await self._store_once(Register.STATION_ID, address, f"be station {address}")

    async def use_binary_mode(self, address: int) -> AcgDual:
        """Make the reader ready for a shared line, at this station ID. Returns its new handle."""
        async with self._hold():
            await self.set_address(address)
            await _change_mode(self, Link(address), f"station {address} in binary mode")
        return _succeed(self, AcgDual, address)

    def continuous_read(self) -> AbstractAsyncContextManager[AsyncIterator[Card]]:
        """Other calls, from inside the block too, pause the reading and then let it go on."""
        return self._stream(c.CONTINUOUS_READ)

    def continuous_page_read(self) -> AbstractAsyncContextManager[AsyncIterator[bytes]]:
        """Under `Flag.PAGE_READ`, each card's contents in place of its UID."""
        return self._stream(c.CONTINUOUS_PAGE_READ)

    async def is_reading_continuously(self) -> bool:
        """True only until the first other call after a restart, since each call stops it."""
        return await self._station.run(dialogues.ReadingTest(self._link))

    async def stop_continuous_read(self) -> None:
        await self._station.run(dialogues.Stop(self._link))

    def _setup(self) -> None:
        self._link = Link(None)
        super()._setup()

    def _trusts_one_reply(self) -> bool:
        return False  # a line has no checksum

    @asynccontextmanager
    async def _stream(self, command: AcgCommand[T]) -> AsyncIterator[AsyncIterator[T]]:
        await self._ready()
        pages = bool(self._link.configuration[Flag.PAGE_READ])
        if pages != (command is c.CONTINUOUS_PAGE_READ):
            problem = UnsupportedError(f"call set_flag(Flag.PAGE_READ, {not pages}) first")
            raise self._here(problem, command.name)
        backlog = _Backlog[T](self)
        task = asyncio.create_task(self._keep_streaming(command, backlog))
        try:
            yield backlog
        finally:
            task.cancel()
            backlog.end(StopAsyncIteration())
            with anyio.CancelScope(shield=True), suppress(BusmgrError):
                await asyncio.wait([task])
                await self.stop_continuous_read()  # it waits its turn until the stream has ended

    async def _keep_streaming(self, command: AcgCommand[T], backlog: "_Backlog[T]") -> None:
        queue = self._station.scheduler.queue
        try:
            while True:
                await self._refresh()
                stream = dialogues.Stream(self._link, command, backlog.add, lambda: queue.size > 0)
                await self._converse(stream)
        except Exception as error:
            backlog.end(error)


class _Backlog(AsyncIterator[T]):
    """What has been read and not yet taken. When it is full, the oldest goes."""

    def __init__(self, reader: AcgReader) -> None:
        self._reader = reader
        self._items: deque[T] = deque(maxlen=_BACKLOG)
        self._changed = asyncio.Event()
        self._dropped = 0
        self._ending: Exception | None = None

    def add(self, item: T) -> None:
        if self._ending is None:
            self._dropped += len(self._items) == _BACKLOG
            self._items.append(item)
            self._changed.set()

    def end(self, reason: Exception) -> None:
        self._ending = reason
        self._changed.set()

    async def __anext__(self) -> T:
        while not self._items:
            if self._ending is not None:
                raise self._ending
            self._changed.clear()
            await self._changed.wait()
        if dropped := self._dropped:
            self._dropped, reader = 0, self._reader
            reader._station.log.warning("readings dropped", reader=reader.name, count=dropped)
        return self._items.popleft()


async def _change_mode(reader: AcgReader, new: Link, where: str) -> None:
    protocol = Flag.BINARY.write(await reader.read_register(Register.PROTOCOL), not new.is_ascii)
    await reader._store_once(Register.PROTOCOL, protocol, f"answer only at {where}")
    await reader._restart_until(lambda: reader._greet(new), where)


def _succeed(old: AcgReader, model: type[R], address: int | None) -> R:
    """Replace a handle with one for the other mode, under the same name and timing."""
    old.detach()
    timing = old._station._timing
    return model(
        old.bus,
        address,
        name=old.name if old._named else None,
        packet_timeout=timing.packet_timeout,
        byte_timeout=timing.byte_timeout,
        retries=timing.retries,
    )
