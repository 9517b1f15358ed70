"""The public face of a site."""

import asyncio
import os
from collections.abc import AsyncIterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

import anyio

from busmgr.bus import Bus
from busmgr.bus.ports.port import Connector
from busmgr.cards import Key
from busmgr.readers import Reader
from busmgr.service.events import Event
from busmgr.service.feed import Feed
from busmgr.service.polling import PolledLine
from busmgr.service.reload import hand_over

if TYPE_CHECKING:
    from busmgr.service.config import LinePlan, SiteConfig


class Manager:
    """Many lines, polled continuously. Get one from `from_file`, and use it with `async with`.

    Entering waits for no port: one that fails is reported as `LineDown`, and tried again.
    """

    def __init__(
        self,
        config: "SiteConfig",
        *,
        ports: Mapping[str, str | Connector] | None = None,
        trace: bool = False,
    ) -> None:
        self.config = config
        """What is running, checked. Its form may change in any release."""
        self._ports = dict(ports or {})
        self._trace = trace
        for name in self._ports.keys() - config.lines.keys():
            raise ValueError(f"ports names {name!r}, but the lines are {', '.join(config.lines)}")
        self._feed = Feed()
        self._used = False
        self._polled: dict[str, PolledLine] = {}
        self._lines: dict[str, Bus] = {}
        self._readers: dict[str, Reader] = {}
        for plan in config.plans():
            self._add(plan)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        ports: Mapping[str, str | Connector] | None = None,
        trace: bool = False,
    ) -> Self:
        """Read a config, or raise `ConfigError`. No port is touched yet.

        Args:
            path: A TOML file.
            ports: Stand-ins for the configured ports, by line name: simulated lines, or paths.
            trace: Log every frame of every line at debug level, with keys hidden.
        """
        from busmgr.service.config import load_config  # only its users pay for loading pydantic

        return cls(load_config(path), ports=ports, trace=trace)

    def __repr__(self) -> str:
        return f"<Manager of {len(self._readers)} readers on {len(self._lines)} lines>"

    async def __aenter__(self) -> Self:
        if self._used:
            raise RuntimeError("a Manager opens only once; make another with from_file")
        self._used = True
        for line in self._polled.values():
            line.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        closing = asyncio.gather(*(line.stop() for line in self._polled.values()))
        try:
            with anyio.CancelScope(shield=True):
                await asyncio.shield(closing)
        finally:
            self._feed.close()

    @property
    def lines(self) -> Mapping[str, Bus]:
        """The buses, by name."""
        return MappingProxyType(self._lines)

    @property
    def readers(self) -> Mapping[str, Reader]:
        """The handles, by name. Commands sent through them go ahead of the polls."""
        return MappingProxyType(self._readers)

    @property
    def keys(self) -> Mapping[str, Key]:
        """The config's `[keys]`, by name."""
        return MappingProxyType(self.config.keys)

    @property
    def stalled_lines(self) -> list[str]:
        """Those that have hung, for a watchdog. A missing port or dead readers are no hang."""
        return [name for name, line in self._polled.items() if line.stalled]

    def events(self, *, replay: bool = True) -> AsyncIterator[Event]:
        """Every event from this call until the manager closes. Each call gets them all.

        The first call with `replay` also gets those since the manager opened. A consumer that
        falls 10,000 behind loses the oldest, and finds an `EventsLost` in their place.
        """
        return self._feed.subscribe(replay)

    async def reload(self, config: "SiteConfig") -> None:
        """Move to a checked config. A line whose plan is the same is left alone."""
        plans = {plan.name: plan for plan in config.plans()}
        retired = [line for name, line in self._polled.items() if line.plan != plans.get(name)]
        # All stop before any starts, since lines may have swapped ports.
        await asyncio.gather(*(line.stop() for line in retired))
        # A reply to an old line's last request must not pass for a new reader's.
        await asyncio.sleep(max((line.quiet_time for line in retired), default=0))
        for line in retired:
            del self._polled[line.plan.name], self._lines[line.plan.name]
            for name in line.readers:
                del self._readers[name]
        self.config = config
        fresh = [self._add(plan) for name, plan in plans.items() if name not in self._polled]
        hand_over(retired, fresh)
        for line in fresh:
            line.start()

    def _add(self, plan: "LinePlan") -> PolledLine:
        port = self._ports.get(plan.name)
        line = PolledLine(plan, self._feed.publish, port=port, trace=self._trace)
        self._polled[plan.name] = line
        self._lines[plan.name] = line.bus
        self._readers.update(line.readers)
        return line
