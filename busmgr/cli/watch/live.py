"""Carrying out `busmgr watch`."""

import json
import sys
from dataclasses import replace

from rich.console import Console
from rich.live import Live

from busmgr.cli.shared.line_writer import LineWriter
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.cli.watch.board import Row
from busmgr.cli.watch.screen import Screen
from busmgr.cli.watch.sources import FRAMES_A_SECOND, Source, find_source
from busmgr.service import Event
from busmgr.service.events import ReaderEvent


def run_watch(config: str, *, as_json: bool) -> None:
    source, console = find_source(config), Console()
    if as_json or not console.is_terminal or console.is_dumb_terminal:
        _print_changes(source)
    else:
        _draw(source, console)


def _draw(source: Source, console: Console) -> None:
    screen = Screen(source.title, source.board)

    async def update(event: Event | None) -> None:
        nonlocal screen
        if event is None:
            screen = Screen(source.title, source.board)

    # Drawn by its own thread, so that a slow or paused terminal does not hold up the polls.
    with Live(
        get_renderable=lambda: screen,
        console=console,
        screen=True,
        refresh_per_second=FRAMES_A_SECOND,
    ):
        run_until_stopped(lambda: source.follow(update))


def _print_changes(source: Source) -> None:
    board = source.board
    printed: dict[str, Row] = {}

    async def update(event: Event | None) -> None:
        about_one = isinstance(event, ReaderEvent) and event.reader in board and event.reader
        for row in [board.row(about_one)] if about_one else board.rows():
            if printed.get(row.reader) != (steady := replace(row, latency=None)):
                printed[row.reader] = steady
                await stdout.put(json.dumps(row.record()))

    with LineWriter(sys.stdout) as stdout:
        run_until_stopped(lambda: source.follow(update), stdout.wait_closed)
