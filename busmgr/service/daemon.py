"""A site with everything around it: the journal, the broker, metrics, reloads and systemd."""

import asyncio
import traceback
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from busmgr._log import Log
from busmgr.errors import ConfigError
from busmgr.service.config import SiteConfig, load_config
from busmgr.service.entry import Entry
from busmgr.service.events import Event, KeysEntered
from busmgr.service.feed import Feed
from busmgr.service.manager import Manager
from busmgr.service.state import SiteState
from busmgr.service.systemd import Systemd
from busmgr.service.tasks import cancel_all, first_to_end
from busmgr.service.worker import Worker

if TYPE_CHECKING:
    from busmgr.service.control.server import ControlServer
    from busmgr.service.journal import Journal
    from busmgr.service.mqtt.bridge import Bridge

# Checking a large journal takes a while, and the first events should find it open.
_JOURNAL_HEAD_START = 3.0
_LAST_CHANCE = 0.2
_NEED_A_RESTART = ("journal", "mqtt", "metrics", "control")
# A permission that is taken away must not wait for a restart.
_FOLLOW_A_RELOAD = {"drive_outputs", "publish_keypad"}


class Daemon:
    """Events flow from the site through the journal, and then to `report` and the broker.

    A keypad entry keeps its place among them, but goes to those two alone.
    """

    def __init__(self, site: Manager) -> None:
        """Only polls and reports. `equip` adds the rest."""
        self.site = site
        self.state = SiteState()
        self.journal: Journal | None = None
        self.bridge: Bridge | None = None
        self.config_path: str | None = None
        self.reload_ok = True
        self._control: ControlServer | None = None
        self._held: deque[Entry] = deque()
        self._systemd = Systemd({})
        self._jobs: list[Callable[[], Coroutine[Any, Any, None]]] = []
        self._released = Feed()
        self._reload_wanted = asyncio.Event()
        self._log = Log()

    def equip(self, path: str, systemd: Systemd) -> None:
        """Add what the site's config asks for, and reloads from `path`. May raise `ConfigError`."""
        config = self.site.config
        self.config_path = str(Path(path).absolute())
        self._systemd = systemd
        self._jobs.append(partial(self._reload_on_request, path, config))
        if systemd.watchdog_period:
            self._jobs.append(partial(systemd.feed_watchdog, lambda: self.site.stalled_lines))
        if config.metrics is not None:
            with _extra("metrics", path):
                from busmgr.service.metrics import serve_metrics
            self._jobs.append(partial(serve_metrics, config.metrics, self))
        if config.control is not None:
            from busmgr.service.control.server import ControlServer

            self._control = ControlServer(config.control, self)
            self._jobs.append(self._control.run)
        if config.journal is not None:
            from busmgr.service.journal import Journal

            self.journal = Journal(config.journal, self._release, publishing=bool(config.mqtt))
        if config.mqtt is not None:
            with _extra("mqtt", path):
                from busmgr.service.mqtt.bridge import Bridge
            try:
                self.bridge = Bridge(config.mqtt, self.site, self.state, self.journal)
            except ConfigError as error:
                raise ConfigError(f"{path}: {error}") from None

    def request_reload(self) -> None:
        """Read the config again, soon."""
        self._reload_wanted.set()

    async def run(self, report: Callable[[Event], Awaitable[None]]) -> None:
        """Run until cancelled. A slow `report` holds up nothing, and is told what it missed."""
        journal, bridge = self.journal, self.bridge
        outputs = [asyncio.create_task(part.run()) for part in (journal, bridge) if part]
        intake = asyncio.create_task(self._take_in())
        reporting = asyncio.create_task(self._report_to(report))
        flow = [intake, reporting, *outputs]
        try:
            if journal is not None:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_JOURNAL_HEAD_START):
                        await journal.tried.wait()
            await self._poll(flow)
        finally:
            try:
                await self._drain(intake, reporting)
            finally:
                await cancel_all(flow)
                if journal is not None:
                    await journal.close()

    async def _poll(self, flow: list[asyncio.Task[None]]) -> None:
        async with self.site:
            jobs = [asyncio.create_task(job()) for job in self._jobs]
            try:
                await asyncio.sleep(0)  # in which the control socket begins to listen
                self._say_ready()
                await first_to_end([*flow, *jobs])
            finally:
                self._systemd.stopping()
                await cancel_all(jobs)

    async def _drain(self, intake: asyncio.Task[None], reporting: asyncio.Task[None]) -> None:
        """Let the last events through each stage in turn."""
        await asyncio.wait([intake], timeout=_LAST_CHANCE)
        if self.journal is not None:
            await self.journal.settle()
        self._released.close()
        await asyncio.wait([reporting], timeout=_LAST_CHANCE)
        if self.bridge is not None:
            await self.bridge.leave()

    async def _take_in(self) -> None:
        clock = asyncio.get_running_loop().time
        accept = self._release if self.journal is None else self.journal.add
        async for event in self.site.events():
            self._held.append(entry := Entry(event, clock()))
            if isinstance(event, KeysEntered):
                self._release_keypad_entries()
            else:
                accept(entry)

    def _release(self, entry: Entry) -> None:
        self._held.popleft()
        self.state.note(entry.event)
        if self._control is not None:
            self._control.add(entry.event)
        self._announce(entry)
        self._release_keypad_entries()

    def _release_keypad_entries(self) -> None:
        while self._held and isinstance(self._held[0].event, KeysEntered):
            self._announce(self._held.popleft())

    def _announce(self, entry: Entry) -> None:
        self._released.publish(entry.event)
        if self.bridge is not None:
            self.bridge.add(entry)

    async def _report_to(self, report: Callable[[Event], Awaitable[None]]) -> None:
        async for event in self._released.subscribe():
            await report(event)

    async def _reload_on_request(self, path: str, at_start: SiteConfig) -> None:
        while True:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            self._systemd.reloading()
            try:
                with Worker("reload") as worker:
                    config = await worker.run(load_config, path)
            except Exception as error:
                self.reload_ok = False
                reason = str(error) if isinstance(error, ConfigError) else traceback.format_exc()
                self._log.error("reload failed; the old config is still running", reason=reason)
            else:
                await self._apply(config, at_start)
            self._say_ready()

    async def _apply(self, config: SiteConfig, at_start: SiteConfig) -> None:
        await self.site.reload(config)
        self.state.follow(config)
        if self.bridge is not None:
            self.bridge.follow_config()
        for name in _NEED_A_RESTART:
            if _fixed_at_start(config, name) != _fixed_at_start(at_start, name):
                self._log.warning("this change needs a restart", section=name)
        self.reload_ok = True
        self._log.info("config reloaded", lines=len(config.lines), readers=len(config.readers))

    def _say_ready(self) -> None:
        status = f"Lines: {len(self.site.lines)}, readers: {len(self.site.readers)}"
        self._systemd.ready(status if self.reload_ok else f"{status}. The last reload failed")


def _fixed_at_start(config: SiteConfig, section: str) -> object:
    table = getattr(config, section)
    return table and table.model_dump(exclude=_FOLLOW_A_RELOAD)


@contextmanager
def _extra(name: str, path: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        cure = f"install it with: pip install 'busmgr[{name}]'"
        raise ConfigError(f"{path}: [{name}] needs {error.name}; {cure}") from None
