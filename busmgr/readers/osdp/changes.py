"""Changing how a reader is reached: its address, its speed or its key."""

import asyncio
from contextlib import suppress
from typing import Any, NamedTuple

from busmgr.bus.holds import Purpose
from busmgr.errors import (
    LOST_REPLY,
    CorruptReplyError,
    LineDownError,
    LinkError,
    OutcomeUnknownError,
    ReaderError,
)
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.driver import OsdpDriver
from busmgr.readers.osdp.keys import ChannelKey

# A reader may restart to apply a change.
_SEARCHES = 3


class _Reach(NamedTuple):
    address: int
    baudrate: int
    key: ChannelKey | None


class Changes:
    """No reply to a change proves it: only a new link does. The handle follows the reader."""

    def __init__(self, driver: OsdpDriver) -> None:
        self._driver, self._channel, self._link = driver, driver.channel, driver.link
        self._under_way: set[asyncio.Task[None]] = set()

    async def set_address(self, address: int) -> None:
        """COMSET, which also sets the speed: to the line's."""
        arguments = c.COMSET.encode((address, self._channel.bus.baudrate))
        self._channel.check_new_address(address)
        await self._change(c.COMSET, arguments, address=address)

    async def set_baudrate(self, baudrate: int, force: bool) -> None:
        """COMSET, which also sets the address: to the handle's."""
        bus, driver = self._channel.bus, self._driver
        if self._link.address == frames.BROADCAST:
            raise driver.unsupported("handle needs an address to change the speed", "COMSET")
        arguments = c.COMSET.encode((self._link.address, baudrate))
        if not bus.can_set_baudrate:
            raise driver.unsupported("reader would be lost to this gateway", "COMSET")
        if not force:
            self._channel.require_alone("COMSET")
        old = bus.baudrate
        bus.set_baudrate(baudrate)  # an adapter that cannot must say so before the reader is told
        bus.set_baudrate(old)
        await self._change(c.COMSET, arguments, baudrate=baudrate)

    async def set_key(self, key: ChannelKey) -> None:
        """KEYSET, inside the present session."""
        if self._link.key is None:
            raise self._driver.unsupported("reader takes a key only in a session", "KEYSET")
        await self._change(c.KEYSET, c.KEYSET.encode((key,)), key=key)

    async def _change(self, command: c.OsdpCommand[Any], arguments: bytes, **new: Any) -> None:
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self._driver.call(c.ID, None)  # so that a dead reader leaves nothing in doubt
            # A task of its own: a cancelled caller must not leave the handle behind its reader.
            task = asyncio.create_task(self._carry_out(command, arguments, new))
            self._under_way.add(task)
            task.add_done_callback(self._ended)
            await asyncio.shield(task)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._under_way.discard(task)
        if not task.cancelled():
            task.exception()

    async def _carry_out(
        self, command: c.OsdpCommand[Any], arguments: bytes, changes: dict[str, Any]
    ) -> None:
        channel = self._channel
        old = _Reach(self._link.address, channel.bus.baudrate, self._link.key)
        new, stay = old._replace(**changes), old
        with suppress(OutcomeUnknownError, CorruptReplyError):
            await self._driver.perform(command, arguments)
            stay = new
        try:
            for reach in (new, old) * _SEARCHES:
                if await self._answers_at(reach):
                    stay = reach
                    break
            else:
                problem = "the reader answers neither as changed nor as before; power-cycle it"
                raise channel.here(OutcomeUnknownError(problem), command.name)
        finally:
            self._settle(stay, old)
        if stay != new:
            problem = "the reader did not take the change, and answers as before"
            raise channel.here(ReaderError(problem), command.name)

    async def _answers_at(self, reach: _Reach) -> bool:
        self._aim(reach)
        self._link.restart()
        try:
            await self._driver.perform(c.ID, b"\0")
        except (*LOST_REPLY, LineDownError, LinkError):
            return False
        return True

    def _settle(self, reach: _Reach, old: _Reach) -> None:
        channel = self._channel
        channel.moved_to(reach.address)
        if channel.is_unaddressed:
            reach = reach._replace(address=old.address)
        if not channel.is_alone:  # the others are still at the old speed
            reach = reach._replace(baudrate=old.baudrate)
        self._aim(reach)

    def _aim(self, reach: _Reach) -> None:
        link, bus = self._link, self._channel.bus
        if reach != (link.address, bus.baudrate, link.key):
            link.address, link.key = reach.address, reach.key
            link.restart()
        if reach.baudrate != bus.baudrate:
            bus.set_baudrate(reach.baudrate)
