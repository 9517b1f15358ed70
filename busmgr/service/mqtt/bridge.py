"""Keeping a site connected to its broker, and what goes over each connection."""

import asyncio
import secrets
import traceback
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING

from busmgr._log import Log
from busmgr.errors import ConfigError
from busmgr.service.config import MqttConfig
from busmgr.service.entry import Entry, Record
from busmgr.service.events import CardArrived, CardEvent, KeysEntered, LineDown, LineUp
from busmgr.service.manager import Manager
from busmgr.service.mqtt import retained
from busmgr.service.mqtt.commands import Commands
from busmgr.service.mqtt.credentials import load_credentials
from busmgr.service.mqtt.link import Link, LinkError, RefusedError
from busmgr.service.mqtt.outbox import Outbox
from busmgr.service.mqtt.retained import OFFLINE, ONLINE
from busmgr.service.mqtt.topics import Topics
from busmgr.service.tasks import cancel_all, first_to_end
from busmgr.service.worker import Worker

if TYPE_CHECKING:
    from busmgr.service.journal import Journal

OLDEST_TAP = 2
FIRST_BACKOFF = 0.25
LONGEST_BACKOFF = 3.0
_HEARTBEAT = 1.0
_RETRY_REFUSED = 5.0
_LAST_CHANCE = 1.0
_BATCH = 50
_CURE = "check the broker's address and that it speaks MQTT 5, the TLS settings and the password"


class Bridge:
    def __init__(self, config: MqttConfig, site: Manager, journal: "Journal | None") -> None:
        """Raises `ConfigError` if the password or the certificates cannot be read."""
        load_credentials(config)
        self.outbox = Outbox(journal)
        self.stale_taps = 0
        self._config = config
        self._site = site
        self._topics = Topics(config.site)
        # Random, since controllers are often cloned. 23 letters and digits suit every broker.
        self._client_id = f"busmgr{secrets.token_hex(8)}"
        self._log = Log(broker="{}:{}".format(*config.address))
        self._link: Link | None = None
        self._taps: deque[tuple[float, CardArrived]] = deque()
        self._tapped = asyncio.Event()
        self._lines_down: set[str] = set()
        self._announcements: dict[str, str] = {}
        self._ours: set[str] = set()
        self._withdrawn: set[str] = set()
        self._held_by_broker: dict[str, str] = {}
        self._changed = asyncio.Event()
        self._leaving = self._declared_dead = False
        self.readers_changed()

    @property
    def connected(self) -> bool:
        return self._link is not None

    def add(self, entry: Entry) -> None:
        if isinstance(entry.event, KeysEntered):
            return
        self.outbox.add(entry)
        event = entry.event
        if isinstance(event, CardArrived):
            self._drop_stale_taps()
            self._taps.append((entry.seen_at, event))
            self._tapped.set()
        elif isinstance(event, LineDown):
            self._lines_down.add(event.line)
        elif isinstance(event, LineUp):
            self._lines_down.discard(event.line)
        if not isinstance(event, CardEvent):
            self._changed.set()

    def readers_changed(self) -> None:
        """Announce the site's present readers, and clear the topics of those that have gone."""
        readers = self._site.readers
        self._announcements = {}
        for reader in readers.values() if self._config.home_assistant else ():
            self._announcements |= retained.discovery(self._topics, reader)
        ours = {*self._announcements, *(self._topics.of(name, "status") for name in readers)}
        self._ours, self._withdrawn = ours, (self._withdrawn | self._ours) - ours
        self._changed.set()

    async def run(self) -> None:
        clock = asyncio.get_running_loop().time
        backoff, reported = FIRST_BACKOFF, None
        with Worker("mqtt") as worker:
            while True:
                began = clock()
                try:
                    await self._connect_and_serve(worker)
                except (LinkError, ConfigError, OSError) as error:
                    reason = str(error)
                except Exception:  # a bug here must not stop the polling, nor the journal
                    reason = traceback.format_exc()
                if self._link is not None:
                    self._link, reported = None, None
                    if clock() - began > LONGEST_BACKOFF:
                        backoff = FIRST_BACKOFF
                if reason != reported:
                    self._log.error("broker down", reason=(reported := reason), cure=_CURE)
                await asyncio.sleep(backoff)
                backoff = min(2 * backoff, LONGEST_BACKOFF)

    async def leave(self) -> None:
        """Give the last events a moment to get out, and sign off, while `run` still runs."""
        self._leaving = True
        self._changed.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHANCE):
                while self.connected and (self.outbox or self._unsent()):  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
        if self.outbox:
            self._log.warning("stopping with events not yet published", count=len(self.outbox))

    async def _connect_and_serve(self, worker: Worker) -> None:
        credentials = await worker.run(load_credentials, self._config)  # they may have been renewed
        link = Link(self._config, credentials, self._client_id, (self._topics.status, OFFLINE))
        commands = Commands(self._site, link.send)
        link.on_message = lambda *message: self._receive(link, commands, *message)
        tasks: list[asyncio.Task[None]] = []
        try:
            await link.open(worker)
            self._log.info("broker up", client_id=self._client_id)
            self._link, self._held_by_broker = link, {}
            # In this order, so that commands are being heard by the time the status says online.
            jobs = (
                self._listen,
                self._keep_retained,
                self._send_taps,
                self._send_log,
                Link.wait_lost,
            )
            tasks = [asyncio.create_task(job(link), name="busmgr mqtt") for job in jobs]
            await first_to_end(tasks)
        finally:
            commands.cancel()
            try:
                await cancel_all(tasks)
                # Otherwise the connection is just dropped, and the last will says it for us.
                if self._leaving and self._held_by_broker.get(self._topics.status) == OFFLINE:
                    with suppress(LinkError, TimeoutError):
                        async with asyncio.timeout(_LAST_CHANCE):
                            await link.close()
            finally:
                link.abort()

    async def _listen(self, link: Link) -> None:
        for topic in [self._topics.commands] * self._config.commands + [self._topics.status]:
            try:
                await link.listen(topic)
            except RefusedError as error:
                self._refused(error)
        while True:
            await link.ping()
            await asyncio.sleep(_HEARTBEAT)

    def _receive(
        self, link: Link, commands: Commands, topic: str, payload: bytes, is_retained: bool
    ) -> None:
        if topic != self._topics.status:
            age = asyncio.get_running_loop().time() - link.proved_at
            commands.receive(topic, payload, retained=is_retained, age=age)
        elif payload == OFFLINE.encode() and not self._leaving:
            # The will of a connection from before a power cut can fire after we are back.
            self._declared_dead = True
            self._changed.set()

    async def _send_taps(self, link: Link) -> None:
        while True:
            await self._tapped.wait()
            # A frozen broker would keep a tap in its socket, and pass it on when it thawed.
            await link.ping()
            self._tapped.clear()
            self._drop_stale_taps()
            while self._taps:
                _, tap = self._taps.popleft()
                link.send(self._topics.of(tap.reader, "card"), tap.to_json(), expiry=OLDEST_TAP)

    def _drop_stale_taps(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._taps and now - self._taps[0][0] > OLDEST_TAP:
            self.stale_taps += 1
            self._log.warning("tap too old to publish", reader=self._taps.popleft()[1].reader)

    async def _send_log(self, link: Link) -> None:
        async def deliver(records: list[Record]) -> None:
            await link.deliver((self._topics.log, record.json) for record in records)

        while True:
            try:
                await self.outbox.drain(deliver)
            except RefusedError as error:
                self._refused(error)
                await asyncio.sleep(_RETRY_REFUSED)

    async def _keep_retained(self, link: Link) -> None:
        while True:
            self._changed.clear()
            if self._declared_dead:
                self._declared_dead = False
                self._held_by_broker.pop(self._topics.status, None)
            unsent = self._unsent()
            for start in range(0, len(unsent), _BATCH):
                batch = unsent[start : start + _BATCH]
                try:
                    await link.deliver(batch, retain=True)
                except RefusedError as error:
                    self._refused(error)
                self._held_by_broker.update(batch)
            await self._changed.wait()

    def _unsent(self) -> list[tuple[str, str]]:
        down = self._site.lines if self._leaving else self._lines_down
        wanted = {
            **dict.fromkeys(self._withdrawn, ""),
            **retained.health(self._topics, self._site.readers.values(), down),
            **self._announcements,
            self._topics.status: OFFLINE if self._leaving else ONLINE,
        }
        return [item for item in wanted.items() if self._held_by_broker.get(item[0]) != item[1]]

    def _refused(self, error: RefusedError) -> None:
        self._log.error("the broker refused a topic", reason=str(error), cure="check its ACL")
