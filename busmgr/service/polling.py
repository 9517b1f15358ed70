"""Polling one line's readers for as long as it runs."""

import asyncio
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import anyio

from busmgr._log import Log
from busmgr.bus.alarm import clock_of
from busmgr.bus.ports.port import Connector
from busmgr.bus.queue import PROBE_SHARE
from busmgr.errors import BusmgrError, LineDownError
from busmgr.readers import Reader
from busmgr.readers.reports import InField, Online, Report
from busmgr.service.events import (
    CardArrived,
    CardLeft,
    Event,
    LineDown,
    LineUp,
    ReaderOffline,
    ReaderOnline,
)
from busmgr.service.presence import Change, Presence

if TYPE_CHECKING:
    from busmgr.service.config import LinePlan, ReaderConfig

FIRST_BACKOFF = 0.1
LONGEST_BACKOFF = 5.0
# Even a poll that fails without touching the line must give the loop back.
_SHORTEST_INTERVAL = 0.001
# Well past the longest poll interval and the longest back-off.
STALLED_AFTER = 30.0


class PolledLine:
    """Everything that one line needs, started and stopped without regard to the others."""

    def __init__(
        self,
        plan: "LinePlan",
        publish: Callable[[Event], None],
        *,
        port: str | Connector | None = None,
        trace: bool = False,
    ) -> None:
        self.plan = plan
        self.bus, self.readers = plan.build(port, trace=trace)
        self.publish = publish
        self.log = Log(line=plan.name)
        self.last_progress = 0.0
        """When a poll last ended, however it did, or the port last opened or closed.

        On the monotonic clock. It stands still while the line is down or has no readers.
        """
        self.pollers = {
            name: Poller(self, reader, plan.readers[name]) for name, reader in self.readers.items()
        }
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        """Open the port in the background, and poll whenever it is open."""
        self.clock = clock_of(asyncio.get_running_loop())
        self.last_progress = self.clock()
        self.bus.line.open_in_background(self._line_changed)
        # Not a task group, which would wrap the errors of the caller's block in a group.
        self._tasks = [
            asyncio.create_task(poller.run(), name=f"busmgr poll {name}")
            for name, poller in self.pollers.items()
        ]

    async def stop(self) -> None:
        """Stop polling and close the port. This is not reported as an event."""
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        with anyio.CancelScope(shield=True):
            await self.bus.__aexit__()
            if tasks:
                await asyncio.wait(tasks)

    @property
    def quiet_time(self) -> float:
        return self.bus.line.settings.quiet_time

    @property
    def stalled(self) -> bool:
        """Whether the line has hung. A missing port or dead readers, being retried, have not."""
        if not self._tasks:
            return False
        if not self.bus.line.connection.running or any(task.done() for task in self._tasks):
            return True
        tables = self.plan.line, *self.plan.readers.values()
        slowest_probe = max(table.packet_timeout or 0 for table in tables) / PROBE_SHARE
        idle = self.clock() - self.last_progress
        return self.bus.is_up and idle > STALLED_AFTER + slowest_probe

    def _line_changed(self, is_up: bool, reason: str | None) -> None:
        self.last_progress = self.clock()
        if not is_up:
            self.publish(LineDown(line=self.plan.name, reason=reason or "the port was lost"))
            return
        self.publish(LineUp(line=self.plan.name))
        for poller in self.pollers.values():
            poller.presence.resume()
            poller.end_backoff()


class Poller:
    """One reader's polls, and the events that they give rise to."""

    def __init__(self, line: PolledLine, reader: Reader, config: "ReaderConfig") -> None:
        self.presence = Presence(config.leave_after)
        self._line = line
        self._reader = reader
        self._place: dict[str, Any] = {"line": line.bus.name, "reader": reader.name}
        self._interval = max(config.poll_interval, _SHORTEST_INTERVAL)
        self._backoff = FIRST_BACKOFF
        self._revived: asyncio.Event | None = None
        self._failure: tuple[type[Exception], bool | None] | None = None
        reader.driver.channel.listeners.append(self._hear)

    async def run(self) -> None:
        """A thousand of these share one core, so the path of an empty poll is kept bare."""
        line, reader = self._line, self._reader
        bus, clock = line.bus, line.clock
        while True:
            if not bus.is_up:
                await bus.wait_until_up()
            started = clock()
            try:
                await reader.poll()  # what it finds comes to `_hear`, as from any other poll
                self._failure = None
            except LineDownError:
                pass  # reported once, for the whole line
            except Exception as error:  # even a driver's bug must not shut the door for good
                self._failed(error)
            line.last_progress = clock()
            if reader.online is False:
                await self._back_off(started)
            if (rest := started + self._interval - clock()) > 0:
                await asyncio.sleep(rest)

    def end_backoff(self) -> None:
        self._backoff = FIRST_BACKOFF
        if self._revived is not None:
            self._revived.set()

    async def _back_off(self, started: float) -> None:
        rest = started + self._backoff - self._line.clock()
        self._backoff = min(2 * self._backoff, LONGEST_BACKOFF)
        self._revived = asyncio.Event()
        with suppress(TimeoutError):
            async with asyncio.timeout(rest):
                await self._revived.wait()
        self._revived = None

    def _failed(self, error: Exception) -> None:
        """Log the first of a run of like failures."""
        reader, log = self._reader, self._line.log
        previous, self._failure = self._failure, (type(error), reader.online)
        if self._failure == previous:
            return
        if isinstance(error, BusmgrError):
            log.warning("poll failed", reader=reader.name, error=str(error))
        else:
            log.error("driver failed", reader=reader.name, exception=traceback.format_exc())

    def _hear(self, report: Report) -> None:
        line, place = self._line, self._place
        if isinstance(report, InField):
            for change, card in self.presence.observe(report.card, line.clock()):
                about = {**place, "uid": card.uid, "partial": card.partial}
                if change is Change.LEFT:
                    line.publish(CardLeft(**about))
                else:
                    resting = change is Change.ALREADY_PRESENT
                    line.publish(CardArrived(**about, already_present=resting))
        elif isinstance(report, Online):
            line.publish((ReaderOnline if report.online else ReaderOffline)(**place))
            self.presence.resume()
            self.end_backoff()
