"""The events that the `log` topic is still owed."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice, takewhile
from typing import TYPE_CHECKING

from busmgr._log import Log
from busmgr.service.entry import Entry, Record
from busmgr.service.events import EventsLost

if TYPE_CHECKING:
    from busmgr.service.journal import Journal

CAPACITY = 10_000
_BATCH = 50
_LOOK_EVERY = 1.0

Deliver = Callable[[list[Record]], Awaitable[None]]


class Outbox:
    """The newest are in memory, so the log outlives the disk. The journal supplies the rest."""

    def __init__(self, journal: "Journal | None", capacity: int = CAPACITY) -> None:
        self.lost = 0
        self._journal = journal
        self._capacity = capacity
        self._waiting: OrderedDict[str, Entry] = OrderedDict()
        self._announced = 0
        self._notice: EventsLost | None = None
        self._added = asyncio.Event()
        self._log = Log()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, entry: Entry) -> None:
        """Owe one more. Past the capacity the oldest is left to the journal, or lost."""
        self._waiting[entry.event.id] = entry
        self._added.set()
        if len(self._waiting) > self._capacity:
            _, oldest = self._waiting.popitem(last=False)
            if self._journal is not None and oldest.stored:
                self._journal.needs_replay = True
            else:
                self.lost += 1
                self._log.error("the MQTT log's queue is full; dropped its oldest", lost=self.lost)

    async def drain(self, deliver: Deliver) -> None:
        """Deliver for ever, in order. A batch that fails or is cancelled is still owed."""
        while True:
            self._added.clear()
            if not (await self._replay(deliver) or await self._send_waiting(deliver)):
                with suppress(TimeoutError):  # a journal that mends may bring a backlog
                    async with asyncio.timeout(_LOOK_EVERY):
                        await self._added.wait()

    async def _replay(self, deliver: Deliver) -> bool:
        journal = self._journal
        if journal is None or not journal.needs_replay:
            return False
        if (records := await journal.unpublished(_BATCH)) == []:
            journal.needs_replay = False
        if not records:
            return False
        await deliver(records)
        journal.mark_published(last := records[-1].id)
        if last in self._waiting:
            # Those stored before it have been sent too, or were counted in a notice.
            for name in list(takewhile(last.__ne__, self._waiting)):
                if self._waiting[name].stored:
                    del self._waiting[name]
            del self._waiting[last]
        return True

    async def _send_waiting(self, deliver: Deliver) -> bool:
        if self._notice is None and self.lost > self._announced:
            self._notice = EventsLost(count=self.lost - self._announced)
        if self._notice is not None:  # kept until it is taken, so that a repeat has the same id
            await deliver([Record.of(self._notice)])
            self._announced += self._notice.count
            self._notice = None
            return True
        records = [Record.of(entry.event) for entry in islice(self._waiting.values(), _BATCH)]
        if not records:
            return False
        await deliver(records)
        for record in records:
            self._waiting.pop(record.id, None)
        # With older events out of reach in the journal, the mark would pass over them.
        if self._journal is not None and not self._journal.needs_replay:
            self._journal.mark_published(records[-1].id)
        return True
