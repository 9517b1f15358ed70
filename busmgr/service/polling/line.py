"""Polling one line's readers for as long as it runs."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

import anyio

from busmgr.bus.ports.port import Connector
from busmgr.bus.queue import PROBE_SHARE
from busmgr.service.events import Event, LineDown, LineUp
from busmgr.service.polling.poller import Poller

if TYPE_CHECKING:
    from busmgr.service.config import LinePlan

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
        self.bus = plan.open_bus(port, trace=trace)
        self.pollers: dict[str, Poller] = {}
        self._baudrate = self.bus.baudrate
        self._publish = publish
        self._running = False
        self._changed_at = 0.0

    def can_become(self, plan: "LinePlan") -> bool:
        """Whether only readers differ, so that the port can stay open."""
        return plan.line == self.plan.line and plan.baudrate in (self._baudrate, None)

    async def drop_readers_not_in(self, plan: "LinePlan") -> list[Poller]:
        names = [name for name, it in self.pollers.items() if it.config != plan.readers.get(name)]
        dropped = [self.pollers.pop(name) for name in names]
        await asyncio.gather(*(poller.stop() for poller in dropped))
        for poller in dropped:
            poller.reader.detach()
        if partings := [task for it in dropped if (task := it.channel.station.parting)]:
            await asyncio.wait(partings)
        return dropped

    def add_readers_of(self, plan: "LinePlan") -> list[Poller]:
        """Make handles for those that it lacks. `start` sets them going."""
        self.plan = plan
        added = {
            name: Poller(plan.attach(self.bus, name), config, self._publish)
            for name, config in plan.readers.items()
            if name not in self.pollers
        }
        self.pollers |= added
        return list(added.values())

    def start(self) -> None:
        """Open the port in the background, and poll whenever it is open."""
        if not self._running:
            self._running = True
            self.bus.line.open_in_background(self._line_changed)
        self._changed_at = self.bus.line.scheduler.clock()
        for poller in self.pollers.values():
            if not poller.tasks:
                poller.start()

    async def stop(self) -> None:
        """Stop polling and close the port. This is not reported as an event."""
        self._running = False
        with anyio.CancelScope(shield=True):
            await asyncio.gather(*(poller.stop() for poller in self.pollers.values()))
            await self.bus.line.aclose()

    @property
    def last_progress(self) -> float:
        """When a poll last ended, however it did, or the port last opened or closed."""
        return max([self._changed_at, *(poller.last_poll for poller in self.pollers.values())])

    @property
    def stalled(self) -> bool:
        """Whether the line has hung. A missing port or dead readers, being retried, have not."""
        tasks = [task for poller in self.pollers.values() for task in poller.tasks]
        if not tasks:
            return False
        if not self.bus.line.connection.running or any(task.done() for task in tasks):
            return True
        tables = self.plan.line, *self.plan.readers.values()
        slowest_probe = max(table.packet_timeout or 0 for table in tables) / PROBE_SHARE
        idle = self.bus.line.scheduler.clock() - self.last_progress
        return self.bus.is_up and idle > STALLED_AFTER + slowest_probe

    def _line_changed(self, is_up: bool, reason: str | None) -> None:
        self._changed_at = self.bus.line.scheduler.clock()
        if not is_up:
            self._publish(LineDown(line=self.plan.name, reason=reason or "the port was lost"))
            return
        self._publish(LineUp(line=self.plan.name))
        for poller in self.pollers.values():
            poller.resume()
