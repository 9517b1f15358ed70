"""Keeping a site connected to its broker, and what goes over each connection."""

import asyncio
import secrets
import traceback
from collections import deque
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from busmgr._log import Log
from busmgr.errors import ConfigError
from busmgr.service.config import MqttConfig
from busmgr.service.entry import Entry
from busmgr.service.events import CardArrived, CardEvent, KeysEntered
from busmgr.service.manager import Manager
from busmgr.service.mqtt.commands import Commands
from busmgr.service.mqtt.credentials import load_credentials
from busmgr.service.mqtt.echoes import NO_ECHO
from busmgr.service.mqtt.link import Link, LinkError, RefusedError, VersionError
from busmgr.service.mqtt.log_topic import LogTopic
from busmgr.service.mqtt.outbox import Outbox
from busmgr.service.mqtt.retain_check import RetainCheck
from busmgr.service.mqtt.retained import RetainedTopics
from busmgr.service.mqtt.topics import OFFLINE, Topics
from busmgr.service.state import SiteState
from busmgr.service.tasks import cancel_all, first_to_end
from busmgr.service.worker import Worker

if TYPE_CHECKING:
    from busmgr.service.journal import Journal

OLDEST_TAP = 2
FIRST_BACKOFF = 0.25
LONGEST_BACKOFF = 3.0
_HEARTBEAT = 1.0
_LAST_CHANCE = 1.0
_CURE = "check the broker's address, mqtt.protocol, the TLS settings and the password"


class Bridge:
    def __init__(
        self, config: MqttConfig, site: Manager, state: SiteState, journal: "Journal | None"
    ) -> None:
        """Raises `ConfigError` if the password or the certificates cannot be read."""
        load_credentials(config)
        self.outbox = Outbox(journal)
        self.stale_taps = 0
        self._config = config
        self._site = site
        self._topics = Topics(config.site)
        self._retained = RetainedTopics(
            self._topics, site, state, home_assistant=config.home_assistant
        )
        # Random, since controllers are often cloned. 23 letters and digits suit every broker.
        self._client_id = config.client_id or f"busmgr{secrets.token_hex(8)}"
        self._log = Log(broker="{}:{}".format(*config.address))
        self._link: Link | None = None
        self._live: deque[tuple[float, CardArrived | KeysEntered]] = deque()
        self._tapped = asyncio.Event()

    @property
    def connected(self) -> bool:
        """Whether the broker has accepted the present connection."""
        return self._link is not None

    def add(self, entry: Entry) -> None:
        """Publish an event wherever it belongs. The site's state must have noted it."""
        event = entry.event
        if isinstance(event, KeysEntered):
            if (config := self._site.config.mqtt) and config.publish_keypad:
                self._add_live(entry.seen_at, event)
            return
        self.outbox.add(entry)
        if isinstance(event, CardArrived):
            self._add_live(entry.seen_at, event)
        elif not isinstance(event, CardEvent):
            self._retained.changed.set()

    def follow_config(self) -> None:
        """The site has been reloaded."""
        self._retained.follow_config()

    async def run(self) -> None:
        """Connect, and connect again, until cancelled."""
        clock = asyncio.get_running_loop().time
        backoff, reported = FIRST_BACKOFF, None
        with Worker("mqtt") as worker:
            while True:
                began, cure = clock(), _CURE
                try:
                    await self._connect_and_serve(worker)
                except (LinkError, ConfigError, OSError) as error:
                    reason, cure = str(error), getattr(error, "cure", None) or _CURE
                except Exception:  # a bug here must not stop the polling, nor the journal
                    reason = traceback.format_exc()
                if self._link is not None:
                    self._link, reported = None, None
                    if clock() - began > LONGEST_BACKOFF:
                        backoff = FIRST_BACKOFF
                if reason != reported:
                    self._log.error("broker down", reason=(reported := reason), cure=cure)
                await asyncio.sleep(backoff)
                backoff = min(2 * backoff, LONGEST_BACKOFF)

    async def leave(self) -> None:
        """Give the last events a moment to get out, and sign off, while `run` still runs."""
        self._retained.sign_off()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHANCE):
                while self.connected and (self.outbox or self._retained.unsent()):  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
        if self.outbox:
            self._log.warning("stopping with events not yet published", count=len(self.outbox))

    async def _connect_and_serve(self, worker: Worker) -> None:
        link = await self._connect(worker)
        commands = Commands(self._site, partial(self._send, link))
        check = RetainCheck(link, self._topics.of_all("command"), commands)
        log = LogTopic(link, self._topics.log, self._refused)
        link.on_message = partial(self._receive, link, commands if link.is_v5 else check, log)
        self._log.info("broker up", client_id=self._client_id, protocol=link.protocol)
        self._link = link
        jobs = link.wait_lost(), self._subscribe(link)
        tasks = _, subscribing = [asyncio.create_task(job, name="busmgr mqtt") for job in jobs]
        try:
            # First, so that commands are being heard by the time the status says online.
            await first_to_end(tasks)
            serving = (
                check.run(),
                self._retained.keep(link, self._refused),
                self._send_live(link),
                log.publish(self.outbox),
                self._heartbeat(link),
            )
            tasks += [asyncio.create_task(job, name="busmgr mqtt") for job in serving]
            tasks.remove(subscribing)
            await first_to_end(tasks)
        finally:
            commands.cancel()
            try:
                await cancel_all(tasks)
                # Otherwise the connection is just dropped, and the last will says it for us.
                if self._retained.signed_off:
                    with suppress(LinkError, TimeoutError):
                        async with asyncio.timeout(_LAST_CHANCE):
                            await link.close()
            finally:
                link.abort()

    async def _connect(self, worker: Worker) -> Link:
        config = self._config
        credentials = await worker.run(load_credentials, config)  # they may have been renewed
        will = self._topics.status, OFFLINE
        connect = partial(Link.open, worker, config, credentials, self._client_id, will)
        if config.protocol != "auto":
            return await connect(config.protocol)
        with suppress(VersionError):
            return await connect("5")
        link = await connect("3.1.1")
        cure = 'read what docs/mqtt.md says is given up, and set mqtt.protocol = "3.1.1"'
        self._log.warning("the broker has only MQTT 3.1.1", cure=cure)
        return link

    async def _subscribe(self, link: Link) -> None:
        topics = self._topics
        for topic in [topics.of_all("command")] * self._config.commands + [topics.status]:
            try:
                await link.listen(topic)
            except RefusedError as error:
                self._refused(error)
        ours = [*map(topics.of_all, ("card", "reply", "keypad")), *[topics.log] * (not link.is_v5)]
        with suppress(RefusedError):  # each missing echo is reported
            await link.listen(*ours)

    async def _heartbeat(self, link: Link) -> None:
        while True:
            await link.ping()
            for topic in link.echoes.missing(link.proved_at):
                self._log.error(
                    "the broker may have refused a topic",
                    reason=f"{topic}: {NO_ECHO}",
                    cure="check its ACL",
                )
            await asyncio.sleep(_HEARTBEAT)

    def _receive(
        self,
        link: Link,
        commands: Commands | RetainCheck,
        log: LogTopic,
        topic: str,
        data: bytes,
        retained: bool,
    ) -> None:
        if topic == self._topics.status:
            self._retained.hear_status(data)
            log.wants_echoes = not link.is_v5  # as this shows that we may read our own topics
        elif topic == self._topics.log:
            log.hear(data)
        elif topic.endswith("/command"):
            if self._config.commands:
                age = asyncio.get_running_loop().time() - link.proved_at
                commands.receive(topic, data, retained=retained, age=age)
        elif retained and data and topic.endswith("/card"):
            cure = "clear it, and let only this daemon publish there"
            self._log.error("another client has left a retained tap", topic=topic, cure=cure)

    def _add_live(self, seen_at: float, event: CardArrived | KeysEntered) -> None:
        self._drop_stale()
        self._live.append((seen_at, event))
        self._tapped.set()

    async def _send_live(self, link: Link) -> None:
        while True:
            await self._tapped.wait()
            # A frozen broker would keep a tap in its socket, and pass it on when it thawed.
            await link.ping()
            self._tapped.clear()
            self._drop_stale()
            while self._live:
                _, event = self._live.popleft()
                leaf = "card" if isinstance(event, CardArrived) else "keypad"
                self._send(link, self._topics.of(event.reader, leaf), event.to_json(), OLDEST_TAP)

    def _drop_stale(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._live and now - self._live[0][0] > OLDEST_TAP:
            _, event = self._live.popleft()
            is_tap = isinstance(event, CardArrived)
            self.stale_taps += is_tap
            what = "tap" if is_tap else "keypad entry"
            self._log.warning(f"{what} too old to publish", reader=event.reader)

    def _send(self, link: Link, topic: str, payload: str, expiry: int | None = None) -> None:
        if refusal := link.send(topic, payload, expiry=expiry):
            self._refused(refusal)

    def _refused(self, error: RefusedError) -> None:
        self._log.error("the broker refused a topic", reason=str(error), cure=error.cure)
