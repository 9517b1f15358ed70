"""Carrying out `busmgr status`."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import typer
from rich.cells import cell_len, set_cell_size

from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.report import Report, printable
from busmgr.cli.watch.board import contacts_text
from busmgr.service.control.client import DaemonAddress, NoDaemonError

_COUNTERS = {
    "exchanges": "exchanges",
    "lost": "timeouts",
    "bad": "bad_frames",
    "noise": "noise_bytes",
}


def show_status(config: str, *, as_json: bool) -> None:
    try:
        status = asyncio.run(DaemonAddress(config).request(command="status"))["status"]
    except NoDaemonError as error:
        fail(error, Status.NOBODY_THERE)
    lines = [
        {"line": it["line"], "port": it["port"], "state": "up" if it["up"] else "down"}
        | _counters(it)
        for it in status["lines"]
    ]
    readers = [
        {key: it[key] for key in ("reader", "line", "model", "address", "state")}
        | {"card": _card(it["card"])}
        | _counters(it)
        | {"contacts": contacts_text(it)}
        for it in status["readers"]
    ]
    verdict = [f"Problem: {problem}" for problem in status["problems"]] or ["All is well."]
    with Report(as_json) as report:
        heading = f"Running {status['config']}"
        report.result(status, heading, "", *_table(lines), "", *_table(readers), "", *verdict)
    if not status["healthy"]:
        raise typer.Exit(Status.FAILED)


def _counters(record: Mapping[str, Any]) -> dict[str, int]:
    return {heading: record["counters"][name] for heading, name in _COUNTERS.items()}


def _card(card: Mapping[str, Any] | None) -> str:
    if card is None:
        return ""
    return f"{card['uid']}{'+' * card['partial']}{' (already present)' * card['already_present']}"


def _table(rows: Sequence[Mapping[str, object]]) -> Iterator[str]:
    """Never wrapped or cut, so that it suits grep. A column with nothing in it is left out."""
    columns = [
        [heading, *("" if row[heading] is None else printable(row[heading]) for row in rows)]
        for heading in (rows[0] if rows else ())
    ]
    columns = [column for column in columns if any(column[1:])]
    widths = [max(map(cell_len, column)) for column in columns]
    for cells in zip(*columns, strict=True):
        yield "  ".join(map(set_cell_size, cells, widths)).rstrip()
