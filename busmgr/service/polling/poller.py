"""Polling one reader for as long as it is part of a site."""

import asyncio
import traceback
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING

from busmgr.errors import BusmgrError, LineDownError
from busmgr.readers import Reader
from busmgr.readers.reports import Online, Report
from busmgr.service.events import Event
from busmgr.service.polling.inputs import InputWatch
from busmgr.service.polling.reporter import Reporter

if TYPE_CHECKING:
    from busmgr.service.config import ReaderConfig

FIRST_BACKOFF = 0.1
LONGEST_BACKOFF = 5.0
# Even a poll that fails without touching the line must give the loop back.
_SHORTEST_INTERVAL = 0.001
# A session keeps polls away, but must not keep anybody in.
_INPUTS_IN_A_SESSION = 0.05


class Poller:
    def __init__(
        self, reader: Reader, config: "ReaderConfig", publish: Callable[[Event], None]
    ) -> None:
        self.reader = reader
        self.config = config
        self.channel = reader.driver.channel
        self.reporter = Reporter(reader, config.inputs, config.outputs, publish)
        self.tasks: list[asyncio.Task[None]] = []
        self.last_poll = 0.0
        """When a poll last ended, however it did."""
        self._backoff = FIRST_BACKOFF
        self._revived: asyncio.Event | None = None
        self._polled = asyncio.Event()
        self._failures: dict[str, tuple[type[Exception], bool | None]] = {}
        self.channel.presence.leave_after = config.leave_after
        self.channel.listeners += [self.reporter.hear, self._hear]

    def take_over_from(self, earlier: "Poller") -> None:
        """Inherit what it knew, so that a resting card is not taken for a new tap."""
        self.channel.presence = earlier.channel.presence
        self.channel.presence.leave_after = self.config.leave_after
        if (earlier.reader.name, earlier.config.inputs) == (self.reader.name, self.config.inputs):
            self.reporter.states = earlier.reporter.states

    def start(self) -> None:
        jobs = [self._poll]
        if self.config.inputs and not self.reader.driver.reports_inputs:
            jobs.append(self._watch_inputs)
        self.channel.is_polled = True
        # Not a task group, which would wrap the errors of the caller's block in a group.
        name = f"busmgr poll {self.reader.name}"
        self.tasks = [asyncio.create_task(job(), name=name, context=Context()) for job in jobs]

    async def stop(self) -> None:
        tasks, self.tasks, self.channel.is_polled = self.tasks, [], False
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def resume(self) -> None:
        """The line or the reader is back."""
        self.channel.presence.resume()
        self._backoff = FIRST_BACKOFF
        if self._revived is not None:
            self._revived.set()

    async def _poll(self) -> None:
        """A thousand of these share one core, so the path of an empty poll is kept bare."""
        reader, bus, clock = self.reader, self.reader.bus, self.channel.line.scheduler.clock
        watches_inputs = len(self.tasks) > 1
        interval = max(self.config.poll_interval, _SHORTEST_INTERVAL)
        while True:
            if not bus.is_up:
                await bus.wait_until_up()
            started = clock()
            try:
                await reader.poll()  # what it finds is reported, as by any other poll
                self._failures.pop("poll", None)
            except Exception as error:  # even a driver's bug must not shut the door for good
                self._failed("poll", error)
            now = self.last_poll = clock()
            if watches_inputs:
                self._polled.set()
            if reader.online is False:
                await self._back_off(started)
                now = clock()
            if (rest := started + interval - now) > 0:
                await asyncio.sleep(rest)

    async def _watch_inputs(self) -> None:
        """Once for each poll, so that inputs take no more of a busy line than cards do."""
        watch, access = InputWatch(self.reader, self.config.inputs.values()), self.channel.access
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_INPUTS_IN_A_SESSION):
                    await self._polled.wait()
            if self.reader.online and (self._polled.is_set() or access.in_block):
                try:
                    await watch.look()
                    self._failures.pop("reading inputs", None)
                except Exception as error:
                    self._failed("reading inputs", error)
            self._polled.clear()

    async def _back_off(self, started: float) -> None:
        rest = started + self._backoff - self.channel.now()
        self._backoff = min(2 * self._backoff, LONGEST_BACKOFF)
        self._revived = asyncio.Event()
        with suppress(TimeoutError):
            async with asyncio.timeout(rest):
                await self._revived.wait()
        self._revived = None

    def _failed(self, job: str, error: Exception) -> None:
        """Log the first of a run of like failures. A line that is down is reported as a whole."""
        failure = type(error), self.reader.online
        if isinstance(error, LineDownError) or self._failures.get(job) == failure:
            return
        self._failures[job] = failure
        if isinstance(error, BusmgrError):
            self.channel.warn(f"{job} failed", error=str(error))
        else:
            log = self.channel.line.log
            log.error("driver failed", reader=self.reader.name, exception=traceback.format_exc())

    def _hear(self, report: Report) -> None:
        if isinstance(report, Online):
            self.resume()
