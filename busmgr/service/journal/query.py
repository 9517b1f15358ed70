"""Searching a journal, whether or not a daemon is writing it."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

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


class Contents(NamedTuple):
    """What there is to ask a journal about."""

    size: int
    earliest: str | None
    latest: str | None
    readers: list[str]
    lines: list[str]


def contents_of(path: Path) -> Contents:
    path = _located(path)
    with explained(path), reading(path) as db:
        totals = db.execute("SELECT count(*), min(time), max(time) FROM events").fetchone()
        distinct = "SELECT DISTINCT CAST({0} AS TEXT) FROM events WHERE {0} IS NOT NULL"
        readers, lines = (
            [name for (name,) in db.execute(distinct.format(column))]
            for column in ("reader", "line")
        )
        return Contents(totals[0], totals[1], totals[2], readers, lines)


def cards_in(path: Path) -> list[dict[str, Any]]:
    """Each card once, as the fields of its events that identify it."""
    path, names = _located(path), ("bits", "facility", "number")
    details = ", ".join(f"json_extract(json, '$.{name}')" for name in names)
    with explained(path), reading(path) as db:
        rows = db.execute(f"SELECT DISTINCT uid, {details} FROM events WHERE uid IS NOT NULL")
        return [
            {"uid": Uid.of_any_length(uid), **dict(zip(names, rest, strict=True))}
            for uid, *rest in rows
        ]


def search(path: Path, query: Query) -> Iterator[dict[str, Any]]:
    """The matching events, oldest first, as they were when the search began."""
    path = _located(path)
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


def _located(path: Path) -> Path:
    with explained(path):
        path = path.resolve()
        if not path.is_file():
            raise JournalError(f"there is no journal at {path}; `busmgr run` makes it")
    return path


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
