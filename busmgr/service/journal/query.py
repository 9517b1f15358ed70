"""Searching a journal, whether or not a daemon is writing it."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from busmgr.cards import Uid
from busmgr.service.events import format_time
from busmgr.service.journal.format import JournalError, damaged, explained, reading

_PAGE = 1000


@dataclass(frozen=True, kw_only=True)
class Query:
    """An event must pass every filter that is given, by any one of its values."""

    readers: Sequence[str] = ()
    lines: Sequence[str] = ()
    uids: Sequence[Uid] = ()
    kinds: Sequence[str] = ()
    since: datetime | None = None
    until: datetime | None = None
    """The first time that is left out."""
    last: int | None = None
    """Only this many, the newest."""


def search(path: Path, query: Query) -> Iterator[dict[str, Any]]:
    """The matching events, oldest first, as they were when the search began."""
    with explained(path):
        path = path.resolve()
        if not path.is_file():
            raise JournalError(f"there is no journal at {path}; `busmgr run` makes it")
    where, values = _conditions(query)

    def select(columns: str, rest: str, *more: int) -> list[Any]:
        # A connection for each page: one left open by a pager would stop the daemon's checkpoints.
        with explained(path), reading(path) as db:
            sql = f"SELECT {columns} FROM events WHERE {where} {rest}"
            return db.execute(sql, [*values, *more]).fetchall()

    after, end = 0, select("max(seq)", "")[0][0] or 0
    if query.last is not None:
        before = select("seq", "AND seq <= ? ORDER BY seq DESC LIMIT 1 OFFSET ?", end, query.last)
        after = before[0][0] if before else 0
    page = "AND seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
    while rows := select("seq, json", page, after, end, _PAGE):
        yield from (_parse(path, *row) for row in rows)
        after = rows[-1][0]


def _conditions(query: Query) -> tuple[str, list[str]]:
    clauses, values = ["1"], list[str]()
    choices = {"reader": query.readers, "line": query.lines, "event": query.kinds}
    for column, wanted in {**choices, "uid": [str(uid) for uid in query.uids]}.items():
        if wanted:
            clauses.append(f"{column} IN ({', '.join('?' * len(wanted))})")
            values += wanted
    for clause, time in ("time >= ?", query.since), ("time < ?", query.until):
        if time is not None:
            clauses.append(clause)
            values.append(format_time(time))
    return " AND ".join(clauses), values


def _parse(path: Path, seq: int, text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise damaged(path, f"event {seq} is not a JSON object") from None
