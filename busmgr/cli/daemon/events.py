"""The journal that `busmgr events` reads, and its three forms of output."""

import calendar
import csv
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

import typer
from rich.cells import cell_len

from busmgr.errors import ConfigError
from busmgr.service.config import load_config
from busmgr.service.config.mistakes import visible
from busmgr.service.journal.format import SQLITE_MAGIC

Records = Iterator[dict[str, Any]]

_COLUMNS = ("time", "event", "line", "reader", "uid", "detail")
_ROWS_TO_MEASURE = 1000
_MONTH = "|".join(("sept", *calendar.month_name[1:], *calendar.month_abbr[1:]))
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_LEFT_AS_TEXT = re.compile(
    rf"[\s=+\-@'#\uff1d\uff0b\uff0d\uff20].*|true|false"
    rf"|(?=.*\d)(?:[\d\s.,:/%$€£()e+\-]|[ap]m$|(?<![a-z])(?:{_MONTH})(?![a-z]))+",
    re.IGNORECASE,
)


def find_journal(source: str) -> Path:
    path = Path(source)
    with suppress(OSError, ValueError):  # the config's loader explains these
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(SQLITE_MAGIC)) == SQLITE_MAGIC:
                    return path
    if (journal := load_config(source).journal) is None:
        raise ConfigError(f'{source}: has no journal; add [journal] with path = "events.db"')
    return Path(journal.path)


def in_local_time(record: dict[str, Any]) -> dict[str, Any]:
    with suppress(KeyError, TypeError, ValueError, OverflowError, OSError):  # shown as it is stored
        time = datetime.fromisoformat(record["time"]).astimezone()
        return record | {"time": time.isoformat(timespec="milliseconds")}
    return record


def remark(text: str) -> None:
    typer.echo(f"busmgr: {visible(text)}", err=True)


def _write_json(records: Records) -> None:
    for record in records:
        print(json.dumps(record))


def _write_csv(records: Records) -> None:
    # Always UTF-8, and all quoted, lest a spreadsheet split a cell at its semicolon.
    with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_ALL)
        writer.writerow((*_COLUMNS, "id"))
        for record in records:
            cells = *_cells(record), visible(record.get("id", ""))
            writer.writerow(f"'{it}" if _NOT_LEFT_AS_TEXT.fullmatch(it) else it for it in cells)


def _write_table(records: Records) -> None:
    """Plain text, streamed: a journal can be far too long to lay out whole."""
    rows = map(_cells, records)
    first = [[name.upper() for name in _COLUMNS], *islice(rows, _ROWS_TO_MEASURE)]
    widths = [max(map(cell_len, column)) for column in zip(*first, strict=True)]
    encoding = sys.stdout.encoding
    for row in chain(first, rows):
        print(_aligned(row, widths).encode(encoding, "backslashreplace").decode(encoding))


def _aligned(row: Iterable[str], widths: list[int]) -> str:
    padded = (it + " " * (width - cell_len(it)) for it, width in zip(row, widths, strict=True))
    return "  ".join(padded).rstrip()


def _cells(record: dict[str, Any]) -> list[str]:
    rest = {name: value for name, value in record.items() if name not in (*_COLUMNS, "id")}
    detail = ", ".join(_detail(name, value) for name, value in rest.items())
    return [visible(record.get(name, "")) for name in _COLUMNS[:-1]] + [visible(detail)]


def _detail(name: str, value: object) -> str:
    if isinstance(value, bool):
        return name if value else f"not {name}"
    return f"{name}: {value}"


WRITERS: dict[str, Callable[[Records], None]] = {
    "table": _write_table,
    "json": _write_json,
    "csv": _write_csv,
}
