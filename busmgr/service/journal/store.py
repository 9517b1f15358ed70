"""The journal's file, as the daemon writes it. Every call blocks, and all come from one thread."""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple
from uuid import NAMESPACE_OID, uuid4, uuid5

from busmgr.service.config import JournalConfig
from busmgr.service.entry import Record
from busmgr.service.events import Event, EventsLost, KeysEntered, format_time
from busmgr.service.journal.clock import WallClock
from busmgr.service.journal.format import (
    SCHEMA,
    SQLITE_MAGIC,
    JournalError,
    UnfitJournalError,
    connect,
    damaged,
    explained,
    foreign,
    reading,
    result_code,
    sidecar,
)

_LOCK_PATIENCE = 0.3
_PASSING = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
# Retention goes in steps, so that lowering a limit does not keep new events waiting.
_MOST_REMOVED = 2000
_LARGEST_IDLE_WAL = 8 * 2**20
# A write that seemed to fail is repeated. OR IGNORE would leave a hole in seq.
_INSERT = """
INSERT INTO events (id, time, event, line, reader, uid, json)
SELECT :id, :time, :event, :line, :reader, :uid, :json
WHERE NOT EXISTS (SELECT 1 FROM events WHERE id = :id)
"""
_ADVANCE = "UPDATE progress SET published = :published WHERE published < :published"
_POSITION = """
SELECT max(published, coalesce((SELECT seq FROM events WHERE id = ?), 0)),
    coalesce((SELECT min(seq) FROM events), 1), coalesce((SELECT max(seq) FROM events), 0)
FROM progress
"""


class Position(NamedTuple):
    """Values of `seq`: the last published, and the first and last that are kept."""

    published: int
    first: int
    last: int

    @property
    def backlog(self) -> int:
        return max(0, self.last - max(self.published, self.first - 1))


class Written(NamedTuple):
    backlog: int
    expired_unpublished: int
    more_to_remove: bool


class Fingerprint(NamedTuple):
    inode: int
    size: int
    modified: int


class Store:
    """`mark` is always the id of the last event that the broker took, if that is known."""

    def __init__(self, config: JournalConfig, *, publishing: bool = False) -> None:
        """With `publishing`, an event that the broker has not taken is never too old to keep."""
        self._config = config
        self._publishing = publishing
        self._clock = WallClock()
        self._path = Path(config.path)
        self._db: sqlite3.Connection | None = None
        self._lock = ExitStack()
        self._as_left: Fingerprint | None = None
        self._refusal: str | None = None

    def open(self) -> int | None:
        """Make sure that a sound journal is open. Returns its backlog if it was not open before."""
        with self._guarded():
            now = self._fingerprint()
            if now == self._as_left:
                if self._db is not None:
                    return None
                if self._refusal is not None:  # checking it again each second would be costly
                    raise UnfitJournalError(self._refusal)
            if self._db is not None and not self._is_same_file(now):
                with suppress(sqlite3.Error):  # it was moved, and its last events belong with it
                    self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._abandon()
            self._path, self._refusal = Path(os.path.realpath(self._config.path)), None
            if now is None or (now.size == 0 and self._path.is_file()):
                self._create()
            self._inspect()
            with ExitStack() as on_failure:
                db = connect(self._path, "mode=rw", _LOCK_PATIENCE)
                on_failure.callback(db.close)
                db.execute("PRAGMA journal_mode = WAL")
                db.execute("PRAGMA synchronous = FULL")
                db.execute(f"PRAGMA journal_size_limit = {_LARGEST_IDLE_WAL}")
                backlog = self._position(db, None).backlog
                self._db, self._as_left = db, self._fingerprint()
                on_failure.pop_all()
            return backlog

    def write(self, events: Sequence[Event], mark: str | None) -> Written:
        """Append, note what has been published, and apply retention: all or nothing."""
        with self._guarded():
            db = self._connection()
            with db:
                db.execute("BEGIN IMMEDIATE")
                db.executemany(_INSERT, (_row(it) for it in events if not _is_secret(it)))
                before = self._position(db, mark)
                db.execute(_ADVANCE, before._asdict())
                limit = self._first_to_keep(db, before)
                removed = db.execute("DELETE FROM events WHERE seq < ?", [limit]).rowcount
                backlog = self._position(db, None).backlog
            if self._is_same_file(now := self._fingerprint()):
                self._as_left = now  # the commit may have made a checkpoint
            return Written(backlog, before.backlog - backlog, removed >= _MOST_REMOVED)

    def unpublished(self, mark: str | None, most: int) -> list[Record]:
        """The oldest events after `mark`, behind a notice of any that retention took."""
        with self._guarded():
            db = self._connection()
            published = self._position(db, mark).published
            sql = "SELECT seq, time, id, json FROM events WHERE seq > ? ORDER BY seq LIMIT ?"
            rows = db.execute(sql, [published, most]).fetchall()
            records = [Record(*row[2:]) for row in rows]
            if rows and (missing := rows[0][0] - published - 1):
                # The same gap gets the same id, so a consumer can tell a repeat from a new loss.
                name = str(uuid5(NAMESPACE_OID, f"{missing} before {records[0].id}"))
                records.insert(0, Record.of(EventsLost(id=name, count=missing)))
            return records

    def close(self) -> None:
        """Let go of the file, with a checkpoint if nobody else has changed it."""
        with suppress(OSError):
            if self._db is not None and self._fingerprint() == self._as_left:
                self._db.close()
                self._db = None
        self._abandon()

    def _connection(self) -> sqlite3.Connection:
        if self._db is None:
            raise JournalError(f"{self._path} is not open")
        return self._db

    def _position(self, db: sqlite3.Connection, mark: str | None) -> Position:
        if (row := db.execute(_POSITION, [mark]).fetchone()) is None:
            raise damaged(self._path, "its progress table is empty")
        return Position(*row)

    def _first_to_keep(self, db: sqlite3.Connection, position: Position) -> int:
        """Only ever the oldest go, so that a gap in `seq` counts what was removed."""
        furthest = min(position.first + _MOST_REMOVED, position.last + 1)
        limit = position.last + 1 - self._config.keep_events
        if self._config.keep_days is not None and (now := self._clock.steady_time()):
            cutoff = format_time(now - timedelta(self._config.keep_days))
            # Its time and the clock's may both be wrong, so age must not cost an event still owed.
            end = min(furthest, position.published + 1) if self._publishing else furthest
            sql = "SELECT seq FROM events WHERE seq < ? AND time >= ? ORDER BY seq LIMIT 1"
            young = db.execute(sql, [end, cutoff]).fetchone()
            limit = max(limit, young[0] if young else end)
        return min(limit, furthest)

    def _create(self) -> None:
        """Built aside, so that a crash cannot leave half a journal to be refused for ever."""
        path = self._path
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = sidecar(path, f".new-{os.getpid()}")
        try:
            draft.unlink(missing_ok=True)
            draft.touch(0o640)  # it tells who was where
            with closing(connect(draft, "mode=rw")) as db:
                db.executescript(f"BEGIN; {SCHEMA} COMMIT; PRAGMA journal_mode = WAL;")
            if (orphan := sidecar(path, "-wal")).exists() and orphan.stat().st_size:
                # SQLite would delete it. The time alone may come round again, as after a reboot.
                orphan.rename(sidecar(path, f"-wal.{int(time.time())}-{uuid4().hex[:8]}"))
            draft.rename(path)
        finally:
            draft.unlink(missing_ok=True)

    def _inspect(self) -> None:
        """Claim the file, and check all of it without writing a byte."""
        if not self._path.is_file():
            raise JournalError(f"{self._path} is not a file; correct the journal's path")
        file = self._lock.enter_context(self._path.open("rb"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            problem = f"{self._path} is in use by another busmgr; give each its own journal"
            raise JournalError(problem) from None
        if file.read(len(SQLITE_MAGIC)) != SQLITE_MAGIC:
            raise foreign(self._path)
        with reading(self._path) as db:
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise damaged(self._path, verdict.splitlines()[-1])
            self._position(db, None)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with explained(self._path):
                yield
        except JournalError as error:
            if self._db is not None and result_code(error.__cause__) in _PASSING:
                raise  # the file is sound, and its backlog can still be read
            self._abandon()
            if isinstance(error, UnfitJournalError):
                with suppress(OSError):
                    self._as_left, self._refusal = self._fingerprint(), str(error)
            raise

    def _abandon(self) -> None:
        """Close without the checkpoint that would write over a file that may be damaged."""
        db, self._db = self._db, None
        if db is not None:
            # Only the last connection to close makes one, and a read-only one cannot.
            with ExitStack() as witnesses:
                with suppress(sqlite3.Error):
                    witness = witnesses.enter_context(closing(connect(self._path, "mode=ro")))
                    witness.execute("PRAGMA user_version")
                db.close()
        self._lock.close()  # last, since closing any descriptor drops SQLite's own locks

    def _is_same_file(self, now: Fingerprint | None) -> bool:
        return now is not None and self._as_left is not None and now.inode == self._as_left.inode

    def _fingerprint(self) -> Fingerprint | None:
        """SQLite does not notice when its file is moved or overwritten, so this does."""
        try:
            status = Path(self._config.path).stat()
        except FileNotFoundError:
            return None
        return Fingerprint(status.st_ino, status.st_size, status.st_mtime_ns)


def _is_secret(event: Event) -> bool:
    return event.kind == KeysEntered.kind


def _row(event: Event) -> dict[str, str | None]:
    details = {name: getattr(event, name, None) for name in ("line", "reader", "uid")}
    return {
        "id": event.id,
        "time": format_time(event.time),
        "event": event.kind,
        "json": event.to_json(),
        **{name: value and str(value) for name, value in details.items()},
    }
