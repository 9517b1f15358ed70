"""Publishing the outbox over one connection."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress

from busmgr.service.entry import Record
from busmgr.service.events import CardArrived, EventsLost
from busmgr.service.mqtt.echoes import NO_ECHO
from busmgr.service.mqtt.link import Link, RefusedError
from busmgr.service.mqtt.outbox import Outbox

_RETRY_REFUSED = 5.0
_ECHO_PATIENCE = 3.0


class LogTopic:
    def __init__(self, link: Link, topic: str, refused: Callable[[RefusedError], None]) -> None:
        self.wants_echoes = False
        """For MQTT 3.1.1, whose broker acknowledges even what it drops."""
        self._link = link
        self._topic = topic
        self._refused = refused
        self._taken: set[str] = set()
        """Those at the head of a batch that was then refused, which need not go again."""
        self._unheard: set[bytes] = set()
        self._all_heard = asyncio.Event()

    def hear(self, payload: bytes) -> None:
        """A message on this topic has come from the broker."""
        self._unheard.discard(payload)
        if not self._unheard:
            self._all_heard.set()

    async def publish(self, outbox: Outbox) -> None:
        """Run for as long as the connection does. What is refused is kept, and tried again."""
        while True:
            try:
                await outbox.drain(self._deliver)
            except RefusedError as error:
                self._refused(error)
                await asyncio.sleep(_RETRY_REFUSED)

    async def _deliver(self, records: list[Record]) -> None:
        fitting, too_large = [], None
        for record in (self._fitted(it) for it in records if it.id not in self._taken):
            if too_large := self._link.too_large(self._topic, record.json):
                break
            fitting.append(record)
        self._unheard = {record.json.encode() for record in fitting}
        self._all_heard.clear()
        refusals = await self._link.deliver((self._topic, record.json) for record in fitting)
        if self.wants_echoes and self._unheard:
            with suppress(TimeoutError):
                async with asyncio.timeout(_ECHO_PATIENCE):
                    await self._all_heard.wait()
        for record, refusal in zip(fitting, refusals, strict=True):
            if refusal:
                raise refusal
            if self.wants_echoes and record.json.encode() in self._unheard:
                raise RefusedError(f"{self._topic}: {NO_ECHO}")
            self._taken.add(record.id)
        if too_large:
            raise too_large
        self._taken.clear()

    def _fitted(self, record: Record) -> Record:
        """A tap waits for a larger limit. Nothing else is worth keeping the taps behind it."""
        refusal = self._link.too_large(self._topic, record.json)
        if not refusal or json.loads(record.json)["event"] in (CardArrived.kind, EventsLost.kind):
            return record
        self._refused(refusal)
        return Record.of(EventsLost(id=record.id, count=1))
