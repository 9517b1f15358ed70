"""The arguments of `run`, `events`."""

import re
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated

import typer

from busmgr.cli.shared.options import ConfigFile, Trace


def run(config: ConfigFile, trace: Trace = False) -> None:
    """Poll a site, and print its events as JSON, one a line.

    Logs go to standard error. SIGHUP reloads the config. SIGINT or SIGTERM ends it with status 0.
    """
    from busmgr.cli.daemon.run import run_daemon

    run_daemon(config, trace=trace)


_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days"}


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def _time(text: str) -> datetime:
    try:
        if ago := re.fullmatch(r"(\d+) ?([smhd])", text := text.strip()):
            return datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: int(ago[1])})
        time = datetime.fromisoformat(text.upper())
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        cure = "write 2026-01-31, 2026-01-31T08:00+01:00, or an age such as 30m, 12h or 7d"
        raise typer.BadParameter(cure) from None


def events(
    source: Annotated[
        str, typer.Argument(metavar="CONFIG", help="The site's TOML file, or the journal itself.")
    ],
    reader: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="At this reader.")
    ] = None,
    line: Annotated[list[str] | None, typer.Option(metavar="NAME", help="On this line.")] = None,
    uid: Annotated[list[str] | None, typer.Option(metavar="HEX", help="Of this card.")] = None,
    event: Annotated[
        list[str] | None, typer.Option(metavar="KIND", help="Of this kind, such as card_arrived.")
    ] = None,
    since: Annotated[
        datetime | None, typer.Option(parser=_time, metavar="TIME", help="At or after this time.")
    ] = None,
    until: Annotated[
        datetime | None, typer.Option(parser=_time, metavar="TIME", help="Before this time.")
    ] = None,
    last: Annotated[
        int | None, typer.Option(min=1, max=2**31, metavar="N", help="Only the newest N.")
    ] = None,
    output: Annotated[Format, typer.Option("--format", case_sensitive=False)] = Format.TABLE,
) -> None:
    """List the events in a site's journal, oldest first.

    Repeat a filter to accept several values. A time is ISO 8601, in UTC unless it names a zone,
    or an age such as 30m, 12h or 7d. The journal is only read, and the daemon may be running.
    """
    from busmgr.cli.daemon import events as listing
    from busmgr.service.journal import Query, search

    query = Query(
        readers=listing.names(reader or []),
        lines=listing.names(line or []),
        uids=listing.uids(uid or []),
        kinds=listing.kinds(event or []),
        since=since,
        until=until,
        last=last,
    )
    listing.WRITERS[output](search(listing.find_journal(source), query))


COMMANDS = (
    run,
    events,
)
