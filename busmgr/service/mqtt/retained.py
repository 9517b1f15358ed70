"""What the broker should hold: health, contacts, and the entries for Home Assistant."""

import asyncio
from collections.abc import Callable, Iterator

from busmgr.readers import Reader
from busmgr.service.events import TamperChanged
from busmgr.service.manager import Manager
from busmgr.service.mqtt.home_assistant import discovery
from busmgr.service.mqtt.link import Link, RefusedError
from busmgr.service.mqtt.topics import OFF, OFFLINE, ON, ONLINE, Topics
from busmgr.service.state import SiteState

_BATCH = 50


class RetainedTopics:
    """Publishes the difference between what the broker holds and what it should."""

    def __init__(
        self, topics: Topics, site: Manager, state: SiteState, *, home_assistant: bool
    ) -> None:
        self.changed = asyncio.Event()
        self._topics = topics
        self._site = site
        self._state = state
        self._home_assistant = home_assistant
        self._defaults: dict[str, str] = {}
        self._ours: set[str] = set()
        self._withdrawn: set[str] = set()
        self._held_by_broker: dict[str, str] = {}
        self._leaving = self._declared_dead = False
        self.follow_config()

    @property
    def signed_off(self) -> bool:
        """Whether the broker knows that the site is stopping."""
        return self._leaving and self._held_by_broker.get(self._topics.status) == OFFLINE

    def follow_config(self) -> None:
        """Announce the site's present readers, and clear the topics of those that have gone."""
        topics, config, readers = self._topics, self._site.config, self._site.readers
        self._defaults = {}
        for reader in readers.values():
            # Cleared until they are known, since an earlier run may have left a strike "on".
            self._defaults |= dict.fromkeys(self._contact_topics(reader), "")
            if self._home_assistant:
                self._defaults |= discovery(topics, reader, config)
        ours = {*self._defaults, *(topics.of(name, "status") for name in readers)}
        self._ours, self._withdrawn = ours, (self._withdrawn | self._ours) - ours
        self.changed.set()

    def sign_off(self) -> None:
        """From now on, everything is offline."""
        self._leaving = True
        self.changed.set()

    def hear_status(self, payload: bytes) -> None:
        """The will of a connection from before a power cut can fire after we are back."""
        if payload == OFFLINE.encode() and not self._leaving:
            self._declared_dead = True
            self.changed.set()

    async def keep(self, link: Link, refused: Callable[[RefusedError], None]) -> None:
        """Run for as long as this connection does."""
        self._held_by_broker = {}
        while True:
            self.changed.clear()
            if self._declared_dead:
                self._declared_dead = False
                self._held_by_broker.pop(self._topics.status, None)
            unsent = self.unsent()
            for start in range(0, len(unsent), _BATCH):
                batch = unsent[start : start + _BATCH]
                for refusal in filter(None, await link.deliver(batch, retain=True)):
                    refused(refusal)
                self._held_by_broker.update(batch)
            await self.changed.wait()

    def unsent(self) -> list[tuple[str, str]]:
        """Topics and payloads, in the order in which they should go."""
        wanted = {
            **dict.fromkeys(self._withdrawn, ""),
            **self._defaults,
            **dict(item for reader in self._site.readers.values() for item in self._of(reader)),
            self._topics.status: OFFLINE if self._leaving else ONLINE,
        }
        return [item for item in wanted.items() if self._held_by_broker.get(item[0]) != item[1]]

    def _contact_topics(self, reader: Reader) -> list[str]:
        table = self._site.config.readers[reader.name]
        paths = [
            *(("input", name) for name in table.inputs),
            *(("output", name) for name in table.outputs),
            *([("tamper",)] if reader.supports("tamper") else []),
        ]
        return [self._topics.of(reader.name, *path) for path in paths]

    def _of(self, reader: Reader) -> Iterator[tuple[str, str]]:
        """A reader on a line that is down is offline. One not yet heard from has no status."""
        for event in self._state.contacts(reader.name):
            if isinstance(event, TamperChanged):
                topic = self._topics.of(reader.name, "tamper")
            else:
                kind = event.kind.removesuffix("_changed")
                topic = self._topics.of(reader.name, kind, event.name or "")
            if topic in self._ours:  # an input with no name has none
                yield topic, ON if event.active else OFF
        down = self._leaving or reader.bus.name in self._state.lines_down
        if down or reader.online is not None:
            status = ONLINE if reader.online and not down else OFFLINE
            yield self._topics.of(reader.name, "status"), status
