"""The arguments of `run`, `events`."""

from dataclasses import replace
from enum import StrEnum
from itertools import chain, islice
from typing import Annotated

import typer

from busmgr.cli.shared.options import ConfigFile, Json, Trace


def run(config: ConfigFile, trace: Trace = False) -> None:
    """Poll a site, and print its events as JSON, one a line.

    Logs go to standard error. SIGHUP reloads the config. SIGINT or SIGTERM ends it with status 0.
    """
    from busmgr.cli.daemon.run import run_daemon

    run_daemon(config, trace=trace)


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def events(
    source: Annotated[
        str, typer.Argument(metavar="CONFIG", help="The site's TOML file, or the journal itself.")
    ],
    reader: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="At this reader.")
    ] = None,
    line: Annotated[list[str] | None, typer.Option(metavar="NAME", help="On this line.")] = None,
    uid: Annotated[
        list[str] | None,
        typer.Option(metavar="CARD", help="Of this card: hex, decimal or facility,number."),
    ] = None,
    event: Annotated[
        list[str] | None, typer.Option(metavar="KIND", help="Of this kind, such as card_arrived.")
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="At or after this time.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Before this time.")] = None,
    last: Annotated[
        int | None, typer.Option(min=1, max=2**31, metavar="N", help="Only the newest N.")
    ] = None,
    local: Annotated[
        bool, typer.Option("--local", help="Read and show times in this machine's zone.")
    ] = False,
    output: Annotated[
        Format | None, typer.Option("--format", case_sensitive=False, show_default="table")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the events in a site's journal, oldest first.

    Repeat a filter to accept several values. A time is ISO 8601, in UTC unless it names a zone;
    today or yesterday, from local midnight; or an age such as 30m, 12h, 7d or 1w. The journal is
    only read, and the daemon may be running.
    """
    from busmgr.cli.daemon import events as listing
    from busmgr.cli.daemon import filters
    from busmgr.service.journal import Query, search

    if as_json and output not in (None, Format.JSON):
        raise typer.BadParameter(f"give either this or --format {output}", param_hint="--json")
    output = Format.JSON if as_json else output or Format.TABLE
    readers, lines = filters.parse_names(reader or []), filters.parse_names(line or [])
    query = Query(
        kinds=filters.parse_kinds(event or []),
        since=None if since is None else filters.parse_time(since, "--since", local),
        until=None if until is None else filters.parse_time(until, "--until", local),
        last=last,
    )
    lookup = filters.Lookup(listing.find_journal(source))
    query = replace(
        query,
        readers=lookup.readers(readers),
        lines=lookup.lines(lines),
        uids=lookup.uids(uid or []),
    )
    records = iter(()) if uid and not query.uids else search(lookup.path, query)
    if local and output is not Format.JSON:
        records = map(listing.in_local_time, records)
    first = list(islice(records, 1))  # so that a journal that cannot be read gives no heading
    listing.WRITERS[output](chain(first, records))
    for text in chain(lookup.remarks, () if first else lookup.explain_nothing(query, local)):
        listing.remark(text)


COMMANDS = (
    run,
    events,
)
