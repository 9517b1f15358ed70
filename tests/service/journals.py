"""Journals for tests to start from."""

import sqlite3
from contextlib import closing
from pathlib import Path

from busmgr import LineUp
from busmgr.service.config import JournalConfig
from busmgr.service.journal.store import Store


def write(path, events, **keys):
    with closing(Store(JournalConfig(path=str(path), **keys))) as store:
        store.open()
        store.write(events, None)
    return events


def fill(path, count, **keys):
    return write(path, [LineUp(line=str(number)) for number in range(count)], **keys)


def execute(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def version_1(path):
    execute(path, Path(__file__).with_name("journal-v1.sql").read_text(encoding="utf-8"))
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
