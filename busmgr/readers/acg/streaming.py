"""Continuous read in ASCII mode, as an iterator."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import anyio

from busmgr.errors import BusmgrError, UnsupportedError
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.device import DeviceDriver
from busmgr.readers.acg.registers import Flag
from busmgr.readers.channel import Channel

T = TypeVar("T")

_BACKLOG = 256


class _Backlog(AsyncIterator[T]):
    """What has been read and not yet taken. When it is full, the oldest goes."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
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
            self._dropped = 0
            self._channel.warn("readings dropped", count=dropped)
        return self._items.popleft()


@asynccontextmanager
async def stream(driver: DeviceDriver, command: AcgCommand[T]) -> AsyncIterator[AsyncIterator[T]]:
    await driver.ready()
    channel, pages = driver.channel, bool(driver.link.configuration[Flag.PAGE_READ])
    if pages != (command is c.CONTINUOUS_PAGE_READ):
        problem = UnsupportedError(f"call set_flag(Flag.PAGE_READ, {not pages}) first")
        raise channel.here(problem, command.name)
    backlog = _Backlog[T](channel)
    task = asyncio.create_task(_keep_streaming(driver, command, backlog))
    try:
        yield backlog
    finally:
        task.cancel()
        backlog.end(StopAsyncIteration())
        with anyio.CancelScope(shield=True), suppress(BusmgrError):
            await asyncio.wait([task])
            await channel.run(dialogues.Stop(driver.link))  # its turn comes when the stream ends


async def _keep_streaming(
    driver: DeviceDriver, command: AcgCommand[T], backlog: _Backlog[T]
) -> None:
    queue = driver.channel.line.scheduler.queue
    try:
        while True:
            await driver.refresh()
            reading = dialogues.Stream(driver.link, command, backlog.add, lambda: queue.size > 0)
            await driver.converse(reading)
    except Exception as error:
        backlog.end(error)
