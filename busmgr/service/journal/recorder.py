"""Storing each event before it is reported, without letting the disk hold up the doors."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from busmgr._log import Log
from busmgr.service.config import JournalConfig
from busmgr.service.entry import Entry, Record
from busmgr.service.events import EventsLost
from busmgr.service.journal.format import JournalError
from busmgr.service.journal.store import Store
from busmgr.service.worker import Worker

PATIENCE = 0.5
"""The longest that an event waits for the disk."""
CAPACITY = 10_000
_TICK = 1.0
_REMIND_EVERY = 60.0
_READ_PATIENCE = 30.0
_LAST_CHANCE = 2.0


class Journal:
    """Hands each added entry to `release`, in order: once it is stored, or cannot be in time."""

    def __init__(
        self, config: JournalConfig, release: Callable[[Entry], None], *, publishing: bool
    ) -> None:
        self.tried = asyncio.Event()
        """Set once the file has first been opened, or has failed to."""
        self.trouble: str | None = None
        self.backlog = 0
        """Stored events that the broker has not taken."""
        self.needs_replay = True
        """Whether the file may have unpublished events that are no longer in memory."""
        self.lost = 0
        """Events that were never stored."""
        self.expired_unpublished = 0
        self._store = Store(config, publishing=publishing)
        self._worker = Worker("journal")
        self._release = release
        self._publishing = publishing
        self._log = Log(journal=config.path)
        self._unstored: deque[Entry] = deque()
        self._held: deque[Entry] = deque()
        self._writing: list[Entry] = []
        self._gap = 0
        self._mark: str | None = None
        self._stuck = False
        self._wake = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._remind_at = 0.0

    @property
    def unstored(self) -> int:
        """How many events are waiting in memory for the disk."""
        return len(self._writing) + len(self._unstored)

    def add(self, entry: Entry) -> None:
        """Queue an entry. A keypad entry is released in its turn, and never stored."""
        if len(self._unstored) >= CAPACITY:
            self._unstored.popleft()
            self._gap += 1
            self.lost += 1
        self._unstored.append(entry)
        self._held.append(entry)
        self._wake.set()
        self._let_go()

    def mark_published(self, event_id: str) -> None:
        """Everything up to this event has reached the broker. It is saved with the next write."""
        self._mark = event_id

    async def unpublished(self, most: int) -> list[Record] | None:
        """The oldest events after the mark, or None if the file cannot be read just now."""
        if not self._stuck:
            try:
                async with asyncio.timeout(_READ_PATIENCE):
                    await self.tried.wait()
                    return await self._worker.run(self._store.unpublished, self._mark, most)
            except TimeoutError:
                self._stuck = True
            except JournalError:
                pass  # the next write meets it too, and reports it
        return None

    async def run(self) -> None:
        """Write what is added, and apply retention, until cancelled."""
        while True:
            self._wake.clear()
            if await self._write():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK):
                        await self._wake.wait()
            else:
                await asyncio.sleep(_TICK)

    async def settle(self) -> None:
        """Wait until every entry has been released."""
        while self._held:  # noqa: ASYNC110
            await asyncio.sleep(0.005)

    async def close(self) -> None:
        """Make a last write, after `run` has been cancelled."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHANCE):
                while await self._write() and self.unstored:
                    pass
                await self._worker.run(self._store.close)
        self._worker.shutdown()
        if self._timer is not None:
            self._timer.cancel()
        if missing := self.unstored + self._gap:
            self._log.error("events were never stored", count=missing, reason=self.trouble)

    async def _write(self) -> bool:
        try:
            await self._open()
            if not self._writing:  # else the same batch again, which is harmless
                self._writing = self._next_batch()
            events = [entry.event for entry in self._writing]
            written = await self._worker.run(self._store.write, events, self._mark)
        except JournalError as error:
            self._stuck = False
            self._complain(str(error))
            return False
        for entry in self._writing:
            entry.stored = True
        self._writing, self._stuck, self.backlog = [], False, written.backlog
        if self._publishing and (count := written.expired_unpublished):
            self.expired_unpublished += count
            self._log.error("retention removed events that were not yet published", count=count)
        if written.more_to_remove or self._unstored:
            self._wake.set()
        if self.trouble and not (self._unstored and _overdue(self._unstored[0])):
            self.trouble = None
            self._log.info("journal recovered", lost=self.lost)
        self._let_go()
        return True

    async def _open(self) -> None:
        try:
            if (backlog := await self._worker.run(self._store.open)) is not None:
                self.backlog, self.needs_replay = backlog, backlog > 0
                if backlog:
                    self._mark = None  # it may be from another file, and would skip this backlog
        finally:
            self.tried.set()

    def _next_batch(self) -> list[Entry]:
        batch = list(self._unstored)
        self._unstored.clear()
        if self._gap:
            self._log.error("events were never stored", count=self._gap)
            first = batch[0]
            batch.insert(
                0, Entry(EventsLost(time=first.event.time, count=self._gap), first.seen_at)
            )
            self._gap = 0
        return batch

    def _let_go(self) -> None:
        held = self._held
        while held and (held[0].stored or self.trouble):
            self._release(held.popleft())
        if held and self._timer is None:
            self._timer = asyncio.get_running_loop().call_at(
                held[0].seen_at + PATIENCE, self._check_time
            )

    def _check_time(self) -> None:
        self._timer = None
        if self._held and _overdue(self._held[0]):
            self._complain(f"a write is taking over {PATIENCE} s; check the disk")
        self._let_go()

    def _complain(self, trouble: str) -> None:
        now = asyncio.get_running_loop().time()
        if trouble != self.trouble or now >= self._remind_at:
            self._remind_at = now + _REMIND_EVERY
            self._log.error(
                "journal failing; events are reported without being stored",
                reason=trouble,
                waiting=self.unstored,
                lost=self.lost,
            )
        self.trouble = trouble
        self._let_go()


def _overdue(entry: Entry) -> bool:
    return asyncio.get_running_loop().time() >= entry.seen_at + PATIENCE
