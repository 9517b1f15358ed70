"""The public face of a site."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import anyio

from busmgr._secrecy import hides_locals
from busmgr.bus import Bus
from busmgr.bus.ports.port import Connector
from busmgr.cards import Card, Key
from busmgr.errors import ConfigError
from busmgr.readers import Reader
from busmgr.service.events import Event
from busmgr.service.feed import Feed
from busmgr.service.polling.hand_over import hand_over
from busmgr.service.polling.line import PolledLine
from busmgr.service.polling.poller import Poller

if TYPE_CHECKING:
    from busmgr.service.config import LinePlan, SiteConfig


class Manager:
    """Many lines, polled continuously. Get one from `from_file` or `from_dict`, for `async with`.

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
        self._used = self._open = False
        self._changing = asyncio.Lock()
        self._polled: dict[str, PolledLine] = {}
        self._lines: dict[str, Bus] = {}
        self._readers: dict[str, Reader] = {}
        self._build(config, {})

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

    @classmethod
    @hides_locals
    def from_dict(
        cls,
        config: Mapping[str, Any],
        *,
        ports: Mapping[str, str | Connector] | None = None,
        trace: bool = False,
    ) -> Self:
        """Like `from_file`, from the same tables as nested dicts. It may begin with no readers."""
        from busmgr.service.config import config_from_dict

        return cls(config_from_dict(config), ports=ports, trace=trace)

    def __repr__(self) -> str:
        return f"<Manager of {len(self._readers)} readers on {len(self._lines)} lines>"

    async def __aenter__(self) -> Self:
        if self._used:
            raise RuntimeError("a Manager opens only once; make another with from_file")
        self._used = self._open = True
        for line in self._polled.values():
            line.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._open = False
        closing = asyncio.create_task(self._close())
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

    def card_at(self, reader: str) -> Card | None:
        """The card that is at this reader, as far as polls have shown. Nothing is sent."""
        return self._readers[reader].driver.channel.presence.card

    @hides_locals
    async def add_reader(self, name: str, /, **keys: Any) -> Reader:
        """Start polling one more reader, given the keys of its table in a config.

        A `ConfigError` changes nothing. The other readers poll on.
        """
        from busmgr.service.config import with_reader

        await self._change(lambda config: with_reader(config, name, keys))
        return self._readers[name]

    async def remove_reader(self, name: str) -> None:
        """Stop polling a reader, end its timed signals, and detach its handle."""

        def without_it(config: "SiteConfig") -> "SiteConfig":
            if name not in config.readers:
                raise ConfigError(f"there is no reader {name!r} to remove")
            readers = {other: keys for other, keys in config.readers.items() if other != name}
            return config.model_copy(update={"readers": readers})

        await self._change(without_it)

    async def reload(self, config: "SiteConfig") -> None:
        """For the daemon: move to a checked config. What is the same in it is left alone."""
        await self._change(lambda _: config)

    async def _change(self, edit: Callable[["SiteConfig"], "SiteConfig"]) -> None:
        await self._changing.acquire()
        try:
            config = edit(self.config)
        except BaseException:
            self._changing.release()
            raise
        # A task of its own, since a caller who is cancelled must not leave half a change.
        self._move = asyncio.create_task(self._move_to(config))
        self._move.add_done_callback(lambda _: self._changing.release())
        await asyncio.shield(self._move)

    async def _move_to(self, config: "SiteConfig") -> None:
        plans = {plan.name: plan for plan in config.plans()}
        # All that goes stops before anything starts, since ports and addresses may have swapped.
        gone = await asyncio.gather(
            *(self._clear(line, plans.get(name)) for name, line in list(self._polled.items()))
        )
        self._build(config, {poller: device for each in gone for poller, device in each.items()})
        for line in self._polled.values() if self._open else ():
            line.start()

    async def _clear(self, line: PolledLine, plan: "LinePlan | None") -> dict[Poller, object]:
        """Stop what `plan` has no place for."""
        device = line.plan.device
        if plan is not None and line.can_become(plan):
            return dict.fromkeys(await line.drop_readers_not_in(plan), device)
        await line.stop()
        # A reply to its last request must not pass for a new reader's.
        await asyncio.sleep(line.bus.line.settings.quiet_time)
        del self._polled[line.plan.name]
        return dict.fromkeys(line.pollers.values(), device)

    def _build(self, config: "SiteConfig", retired: dict[Poller, object]) -> None:
        fresh: dict[Poller, object] = {}
        for plan in config.plans():
            if plan.name not in self._polled:
                port = self._ports.get(plan.name)
                line = PolledLine(plan, self._feed.publish, port=port, trace=self._trace)
                self._polled[plan.name] = line
            fresh |= dict.fromkeys(self._polled[plan.name].add_readers_of(plan), plan.device)
        hand_over(retired, fresh)
        self.config = config
        self._lines.clear()
        self._readers.clear()
        for name, line in self._polled.items():
            self._lines[name] = line.bus
            self._readers |= {name: poller.reader for name, poller in line.pollers.items()}

    async def _close(self) -> None:
        async with self._changing:
            await asyncio.gather(*(line.stop() for line in self._polled.values()))
