"""The two handles: what differs between binary and ASCII mode, and moving from one to the other."""

from abc import abstractmethod
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import asdict
from functools import partial
from typing import ClassVar, TypeVar

from busmgr.bus import Bus
from busmgr.bus.holds import Purpose
from busmgr.cards import Card
from busmgr.errors import ConfigError
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues, frames, registers
from busmgr.readers.acg.driver import AsciiDriver, BinaryDriver
from busmgr.readers.acg.handles.key_store import KeyCommands
from busmgr.readers.acg.handles.memory_cards import MemoryCardCommands
from busmgr.readers.acg.handles.selecting import SelectCommands
from busmgr.readers.acg.handles.settings import SettingCommands
from busmgr.readers.acg.handles.smart_cards import SmartCardCommands
from busmgr.readers.acg.handles.system import SystemCommands
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.registers import Flag, Register
from busmgr.readers.acg.streaming import stream

R = TypeVar("R", bound="AcgReader")

station_id = fields.byte("address", 1, frames.BROADCAST - 1)


class AcgReader(
    SystemCommands,
    SettingCommands,
    KeyCommands,
    SelectCommands,
    MemoryCardCommands,
    SmartCardCommands,
):
    """What `AcgDual` and `AcgDualAscii` share."""

    protocol = "acg"
    factory_baudrate = 9600
    baudrates = registers.BAUDRATES
    _mode_driver: ClassVar[type[BinaryDriver | AsciiDriver]]

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
        fast_poll: bool = False,
    ) -> None:
        """`fast_poll` looks for type A cards only, with the shortest field resets allowed."""
        if not isinstance(fast_poll, bool):
            raise ValueError(f"fast_poll must be true or false, not {fast_poll!r}")
        self._fast_poll = fast_poll
        self.driver_class = partial(self._mode_driver, fast_poll=fast_poll)
        super().__init__(
            bus,
            address,
            name=name,
            packet_timeout=packet_timeout,
            byte_timeout=byte_timeout,
            retries=retries,
        )

    @property
    def fast_poll(self) -> bool:
        """Whether it was made with `fast_poll`."""
        return self._fast_poll

    @abstractmethod
    def continuous_read(self) -> AbstractAsyncContextManager[AsyncIterator[Card]]:
        """Cards as the reader sees them, again and again while they rest in the field."""

    async def _change_mode(self, new: Link, where: str) -> None:
        protocol = Flag.BINARY.write(await self.read_register(Register.PROTOCOL), not new.is_ascii)
        await self.driver.store_once(Register.PROTOCOL, protocol, f"answer only at {where}")
        await self.driver.restart_until(lambda: self.driver.greet(new), where)

    def _replace_with(self, model: type[R], address: int | None) -> R:
        """Replace this handle with one for the other mode, under the same name and settings."""
        self.detach()
        name, timing = self._channel.given_name, asdict(self._channel.own_timing)
        return model(self.bus, address, name=name, fast_poll=self.fast_poll, **timing)


class AcgDual(AcgReader):
    """An ACG Dual 2.2 in binary mode, at a station ID from 1 to 254."""

    model = "acg-dual"
    addresses = range(1, frames.BROADCAST)
    broadcast_addresses = (frames.BROADCAST,)
    _mode_driver = BinaryDriver

    async def station_ids(self) -> list[int]:
        """Get ID, to every station. It takes the line for 1.6 s at 9600 baud, less if faster."""
        if self._channel.is_unaddressed:
            self._channel.station.late_reply.rule_out()  # all would answer a fence at once
        return await self._channel.run(dialogues.RollCall(self.bus.baudrate))

    async def set_address(self, address: int) -> None:
        """Store a new station ID and restart the reader, which this handle follows."""
        station_id(address)
        self._channel.check_new_address(address)
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self.driver.store_once(Register.STATION_ID, address, f"be station {address}")
            await self.driver.restart_until(
                lambda: self.driver.greet(Link(address)), f"station {address}"
            )
            self._channel.moved_to(address)
            self.driver.link.station = self.address or frames.BROADCAST

    async def use_ascii_mode(self) -> "AcgDualAscii":
        """Move a reader that is alone on its line to ASCII mode. Returns its new handle."""
        if not self._channel.is_alone:
            problem = ConfigError("a reader in ASCII mode must be alone on its line")
            raise self._channel.here(problem, "use_ascii_mode")
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self._change_mode(Link(None), "ASCII mode")
        return self._replace_with(AcgDualAscii, None)

    @asynccontextmanager
    async def continuous_read(self) -> AsyncIterator[AsyncIterator[Card]]:
        """Cards as polls find them, since in binary mode Continuous Read does not stream."""

        async def cards() -> AsyncIterator[Card]:
            while reading:
                if card := await self.poll():
                    yield card

        reading = True
        try:
            yield cards()
        finally:
            reading = False


class AcgDualAscii(AcgReader):
    """An ACG Dual 2.2 in ASCII mode, as it leaves the factory. It is alone on its line."""

    model = "acg-dual-ascii"
    _mode_driver = AsciiDriver

    async def set_address(self, address: int) -> None:
        """Store a station ID, which matters only once the reader is in binary mode."""
        station_id(address)
        await self.driver.store_once(Register.STATION_ID, address, f"be station {address}")

    async def use_binary_mode(self, address: int) -> AcgDual:
        """Make the reader ready for a shared line, at this station ID. Returns its new handle."""
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self.set_address(address)
            await self._change_mode(Link(address), f"station {address} in binary mode")
        return self._replace_with(AcgDual, address)

    def continuous_read(self) -> AbstractAsyncContextManager[AsyncIterator[Card]]:
        """Continuous Read: cards as the reader sees them. Other calls pause it for a moment."""
        return stream(self.driver, c.CONTINUOUS_READ)

    def continuous_page_read(self) -> AbstractAsyncContextManager[AsyncIterator[bytes]]:
        """Continuous Read under `Flag.PAGE_READ`: each card's contents in place of its UID."""
        return stream(self.driver, c.CONTINUOUS_PAGE_READ)

    async def is_reading_continuously(self) -> bool:
        """Test Continuous Read: true only from a restart until another call, which stops it."""
        return await self._channel.run(dialogues.ReadingTest(self.driver.link))

    async def stop_continuous_read(self) -> None:
        """Abort Continuous Read: stop it, if it is on."""
        await self._channel.run(dialogues.Stop(self.driver.link))
