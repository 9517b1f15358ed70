import asyncio
import json
import os
import sqlite3
import subprocess
import sys
import threading
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from busmgr import LineUp
from busmgr.service.config import JournalConfig
from busmgr.service.entry import Entry
from busmgr.service.events import KeysEntered
from busmgr.service.journal import Journal, JournalError, Query, clock, recorder, search
from busmgr.service.journal.store import Store
from busmgr.service.mqtt.outbox import Outbox
from busmgr.service.tasks import cancel_all
from tests.service.journals import contents, execute, fill, version_1, write
from tests.support import now, until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events ?#%.db"


@pytest.fixture(autouse=True)
def quick_retries_and_no_hurry(monkeypatch):
    monkeypatch.setattr(recorder, "_TICK", 0.02)
    monkeypatch.setattr(recorder, "PATIENCE", 60)


def store_at(path, **keys):
    return closing(Store(JournalConfig(path=str(path), **keys)))


def stored(path):
    return [record.get("line") or record["count"] for record in search(path, Query())]


def names(*numbers):
    return [str(number) for number in range(*numbers)]


class Rig:
    """A journal in front of an outbox. Its events are named by their `line`."""

    def __init__(self, path, capacity, **keys):
        self.journal = Journal(
            JournalConfig(path=str(path), **keys), self._release, publishing=True
        )
        self.outbox = Outbox(self.journal, capacity)
        self.released, self.published = [], []
        self.tasks = [asyncio.create_task(self.journal.run())]

    def _release(self, entry):
        self.released.append((entry.event.line, entry.stored))
        self.outbox.add(entry)

    async def add(self, *lines):
        for line in lines:
            self.journal.add(Entry(LineUp(line=line), now()))
        await self.journal.settle()

    async def until_stored(self):
        await until(lambda: not (self.journal.unstored or self.journal.trouble))

    async def publish_until(self, last):
        async def deliver(records):
            await asyncio.sleep(0)
            for record in map(json.loads, (each.json for each in records)):
                self.published.append(record.get("line") or record["count"])

        draining = asyncio.create_task(self.outbox.drain(deliver))
        await until(lambda: self.published[-1:] == [last])
        await cancel_all([draining])


@asynccontextmanager
async def running(path, capacity=1000, **keys):
    rig = Rig(path, capacity, **keys)
    try:
        await rig.journal.tried.wait()
        yield rig
    finally:
        await cancel_all(rig.tasks)
        await rig.journal.close()


def test_a_new_journal_has_the_frozen_format_and_is_private(path, tmp_path):
    def format_of(path):
        with closing(sqlite3.connect(path)) as db:
            pragmas = "application_id", "user_version", "journal_mode"
            queries = ["SELECT sql FROM sqlite_master", *(f"PRAGMA {name}" for name in pragmas)]
            return [db.execute(query).fetchall() for query in queries]

    fill(path, 1)
    assert list(contents(tmp_path)) == [path.name] and not path.stat().st_mode & 0o027
    assert format_of(path) == format_of(version_1(tmp_path / "frozen.db"))


def test_format_1_is_replayed_and_extended(path):
    with store_at(version_1(path)) as store:
        assert store.open() == 2
        assert [record.id for record in store.unpublished(None, 10)] == ["c", "d"]
        event = LineUp(line="new")
        assert store.write([event], "c").backlog == store.write([event], "a").backlog == 2
    assert stored(path) == ["lobby", "lobby", "yard", "yard", "new"]


def overwrite(path, offset, size):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * size)


UNFIT = {
    "newer": (lambda path: execute(path, "PRAGMA user_version = 2"), "upgrade busmgr"),
    "foreign": (lambda path: execute(path, "PRAGMA application_id = 0"), "not a busmgr journal"),
    "no table": (lambda path: execute(path, "DROP TABLE events"), "damaged"),
    "text": (lambda path: path.write_text("my notes"), "damaged"),
    "one byte": (lambda path: path.write_text("\n"), "damaged"),
    "cut short": (lambda path: os.truncate(path, 30_000), "damaged"),
    "bad page": (lambda path: overwrite(path, 10 * 4096, 4096), "damaged"),
}


@pytest.mark.parametrize(("spoil", "message"), UNFIT.values(), ids=UNFIT)
async def test_an_unfit_file_is_left_alone_until_it_is_moved_away(path, spoil, message):
    fill(path, 500)
    spoil(path)
    before = contents(path.parent)
    with capture_logs() as logs:
        async with running(path) as rig:
            await rig.add("a")
            await rig.publish_until("a")
            assert (rig.released, contents(path.parent)) == ([("a", False)], before)
            path.rename(path.with_name("aside"))
            await rig.until_stored()
    assert (logs[0]["log_level"], logs[-1]["event"]) == ("error", "journal recovered")
    assert message in logs[0]["reason"]
    assert (stored(path), path.with_name("aside").read_bytes()) == (["a"], before[path.name])


def test_a_file_damaged_while_open_is_not_written_over(path):
    with store_at(path) as store:
        store.open()
        store.write([LineUp(line="a")], None)
        # In another process, since closing the file here would drop SQLite's locks.
        code = "import sys; open(sys.argv[1], 'w').write('junk' * 9000)"
        subprocess.run([sys.executable, "-c", code, path], check=True)
        with pytest.raises(JournalError, match="damaged"):
            store.open()
    assert path.read_text() == "junk" * 9000


async def test_a_file_moved_while_open_keeps_its_events_and_a_new_one_begins(path):
    async with running(path) as rig:
        await rig.add("a")
        await rig.until_stored()
        path.rename(archive := path.with_name("archive"))
        await until(path.exists)
        await rig.add("b")
        await rig.publish_until("b")
    assert (stored(archive), stored(path), rig.published) == (["a"], ["b"], ["a", "b"])


def test_two_daemons_cannot_share_a_journal(path):
    with store_at(path) as first, store_at(path) as second:
        first.open()
        with pytest.raises(JournalError, match="in use by another busmgr"):
            second.open()
        first.close()
        assert second.open() == 0


async def test_an_event_is_released_only_once_it_is_stored(path):
    async with running(path.parent / "new" / path.name) as rig:
        await rig.add("a", "b")
        assert stored(path.parent / "new" / path.name) == ["a", "b"]
    assert rig.released == [("a", True), ("b", True)]


@asynccontextmanager
async def locked(rig, path):
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


@asynccontextmanager
async def full(rig, path):
    def limit(pages):
        rig.journal._store._db.execute(f"PRAGMA max_page_count = {pages}")

    await rig.journal._worker.run(limit, 1)
    yield
    await until(lambda: "full" in rig.journal.trouble)
    await rig.journal._worker.run(limit, 10**6)


@asynccontextmanager
async def hung(rig, path):
    rig.journal._worker.submit((mended := threading.Event()).wait)
    try:
        yield
    finally:
        mended.set()


@pytest.mark.parametrize("fault", [locked, full, hung])
async def test_a_failing_disk_holds_nothing_back_and_is_caught_up(path, fault, monkeypatch):
    if fault is hung:
        monkeypatch.setattr(recorder, "PATIENCE", 0.1)
    with capture_logs() as logs:
        async with running(path) as rig:
            async with fault(rig, path):
                await rig.add(*names(100))
                rig.journal.add(Entry(LineUp(line="100"), now()))
                assert rig.released == [(name, False) for name in names(101)]
                await rig.publish_until("100")
            await rig.until_stored()
            assert rig.journal.backlog == 0
    assert (logs[0]["log_level"], logs[-1]["event"]) == ("error", "journal recovered")
    assert stored(path) == rig.published == names(101)


async def test_what_memory_could_not_keep_for_the_disk_is_counted_in_its_place(path, monkeypatch):
    monkeypatch.setattr(recorder, "CAPACITY", 3)
    path.write_text("junk")
    async with running(path) as rig:
        await rig.add(*names(10))
        path.unlink()
        await rig.until_stored()
    assert (stored(path), rig.journal.lost) == ([7, "7", "8", "9"], 7)


async def test_the_log_is_whole_and_in_order_across_restarts_and_overflows(path):
    fill(path, 120)
    async with running(path, capacity=10) as rig:
        await rig.add(*names(120, 125))
        await rig.publish_until("124")
        await rig.add(*names(125, 200))
        await rig.until_stored()
        await rig.publish_until("199")
        await rig.add("200")
    assert rig.published == names(200)
    async with running(path) as rig:
        await rig.publish_until("200")
    assert rig.published == ["200"]


async def test_a_backlog_that_was_out_of_reach_is_not_passed_over(path):
    fill(path, 3)
    with store_at(path) as rival:
        rival.open()
        async with running(path) as rig:
            await rig.add("3")
            await rig.publish_until("3")
            rival.close()
            await rig.until_stored()
            await rig.add("4")
            await rig.publish_until("4")
    assert rig.published == ["3", *names(5)]


async def test_retention_of_unpublished_events_is_counted_logged_and_published(path):
    with capture_logs() as logs:
        async with running(path, capacity=110, keep_events=100) as rig:
            await rig.add(*names(130))
            await rig.until_stored()
            await rig.publish_until("129")
    assert (rig.published, stored(path)) == ([30, *names(30, 130)], names(30, 130))
    assert (rig.journal.expired_unpublished, len(rig.outbox)) == (30, 0)
    assert [log["count"] for log in logs if "retention" in log["event"]] == [30]


def test_old_events_expire_and_the_gap_keeps_one_id(path):
    def aged(days):
        return LineUp(line=str(days), time=datetime.now(UTC) - timedelta(days))

    write(path, [aged(40), aged(31)], keep_days=30)
    write(path, [aged(29), aged(0)], keep_days=30)
    assert stored(path) == ["29", "0"]
    with store_at(path) as store:
        store.open()
        notice, again = (store.unpublished(None, 1)[0] for _ in range(2))
    assert (json.loads(notice.json)["count"], notice.id) == (2, again.id)


@pytest.fixture
def clocks(monkeypatch):
    """The journal's wall clock and monotonic clock, to be set."""
    state = SimpleNamespace(wall=datetime(2026, 1, 1, tzinfo=UTC), elapsed=0.0)
    monkeypatch.setattr(clock, "datetime", SimpleNamespace(now=lambda zone: state.wall))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: state.elapsed))
    return state


@pytest.mark.parametrize(("written", "later"), [(1970, 2026), (2026, 2099), (2099, 1970)])
async def test_no_clock_loses_an_event_that_is_still_to_be_published(path, clocks, written, later):
    clocks.wall = clocks.wall.replace(year=written)
    async with running(path, keep_days=1) as rig:
        for line in "ab":
            rig.journal.add(Entry(LineUp(line=line, time=clocks.wall), now()))
        await rig.until_stored()
        clocks.wall = clocks.wall.replace(year=later)
    async with running(path, keep_days=1) as rig:
        rig.journal.add(Entry(LineUp(line="c", time=clocks.wall), now()))
        await rig.until_stored()
        await rig.publish_until("c")
    assert (rig.published, rig.journal.expired_unpublished) == (["a", "b", "c"], 0)
    assert stored(path) == (["c"] if later > written else ["a", "b", "c"])


def test_a_jump_of_the_clock_has_a_day_to_be_put_right(path, clocks):
    def kept_after(hours, year=None):
        clocks.elapsed += hours * 3600
        clocks.wall = (clocks.wall + timedelta(hours=hours)).replace(year=year or clocks.wall.year)
        store.write([], None)
        return stored(path)

    with store_at(path, keep_days=30) as store:
        store.open()
        store.write([LineUp(line="a", time=clocks.wall)], None)
        assert kept_after(1, 2099) == kept_after(23) == kept_after(2, 2026) == ["a"]
        assert (kept_after(28 * 24), kept_after(24)) == (["a"], [])


async def test_a_keypad_entry_passes_through_unstored(path):
    async with running(path) as rig:
        rig.journal.add(Entry(KeysEntered(line="keys", reader="gate", keys="*8642*"), now()))
        await rig.add("a")
        assert stored(path) == ["a"]
    assert [line for line, _ in rig.released] == ["keys", "a"]
    assert b"*8642*" not in path.read_bytes()


def test_a_search_reads_in_pages_while_events_are_added(path):
    fill(path, 2500)
    with store_at(path) as store:
        store.open()
        found = search(path, Query(last=2400))
        first = next(found)
        store.write([LineUp(line="later")], None)
        assert [record["line"] for record in (first, *found)] == names(100, 2500)
