"""The journal's stored format, which every later release must open, and how to recognise it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from busmgr.errors import BusmgrError

APPLICATION_ID = 0x4255534D  # "BUSM"
VERSION = 1
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE events (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    time TEXT NOT NULL,
    event TEXT NOT NULL,
    line TEXT,
    reader TEXT,
    uid TEXT,
    json TEXT NOT NULL
);
CREATE TABLE progress (published INTEGER NOT NULL);
INSERT INTO progress VALUES (0);
"""
SQLITE_MAGIC = b"SQLite format 3\0"

_SET_ASIDE = "move it away with its -wal and -shm files, and the daemon starts a new one"
_CURES = {
    sqlite3.SQLITE_FULL: "free some space, or lower keep_events",
    sqlite3.SQLITE_BUSY: "close the program that is writing to it",
}
_ACCESS = "check the disk, and this user's access to the file and its directory"


class JournalError(BusmgrError):
    """A journal cannot be read or written."""


class UnfitJournalError(JournalError):
    """The file is damaged, foreign or too new, so it must not be written to."""


def damaged(path: Path, detail: object) -> UnfitJournalError:
    return UnfitJournalError(f"{path} is damaged ({detail}); {_SET_ASIDE}")


def foreign(path: Path) -> UnfitJournalError:
    return UnfitJournalError(f"{path} is damaged, or is not a busmgr journal; {_SET_ASIDE}")


def sidecar(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def result_code(error: BaseException | None) -> int | None:
    code = getattr(error, "sqlite_errorcode", None)
    return None if code is None else code & 0xFF


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and the system into one that has the cure."""
    try:
        yield
    except sqlite3.Error as error:
        code = result_code(error)
        # A plain error from statements that never change means that the tables have.
        if code in (None, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            raise damaged(path, error) from error
        raise JournalError(f"{path}: {error}; {_CURES.get(code or 0, _ACCESS)}") from error
    except (TypeError, ValueError) as error:  # a column holds something that it never should
        raise damaged(path, error) from error
    except OSError as error:
        raise JournalError(f"{path}: {error.strerror}; {_ACCESS}") from error


def connect(path: Path, options: str, timeout: float = 2.0) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?{options}"
    return sqlite3.connect(uri, uri=True, timeout=timeout, isolation_level=None)


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a journal of a known version in a way that changes nothing. `path` is resolved."""
    # Even read-only, SQLite would make -wal and -shm files. Without them nobody is writing.
    options = "mode=ro" if sidecar(path, "-wal").exists() else "immutable=1&mode=ro"
    with closing(connect(path, options)) as db:
        if db.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
            raise foreign(path)
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
            raise UnfitJournalError(
                f"{path} has format {version}, and this busmgr knows only {VERSION}; "
                "upgrade busmgr, or give the journal another path"
            )
        yield db
