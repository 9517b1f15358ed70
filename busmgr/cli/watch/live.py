"""Carrying out `busmgr watch`."""

import asyncio
import json
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace

from rich.console import Console
from rich.live import Live

from busmgr.cli.shared.line_writer import LineWriter
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.cli.watch.board import Board, Row
from busmgr.cli.watch.screen import Screen
from busmgr.service import Event, Manager
from busmgr.service.events import ReaderEvent

_FRAMES_A_SECOND = 4


def run_watch(config: str, *, as_json: bool) -> None:
    site, console = Manager.from_file(config), Console()
    if as_json or not console.is_terminal or console.is_dumb_terminal:
        _print_changes(site)
    else:
        _draw(site, config, console)


def _draw(site: Manager, title: str, console: Console) -> None:
    board = Board(site)
    screen = Screen(title, board)

    async def update(event: Event | None) -> None:
        nonlocal screen
        if event is None:
            screen = Screen(title, board)

    # Drawn by its own thread, so that a slow or paused terminal does not hold up the polls.
    with Live(
        get_renderable=lambda: screen,
        console=console,
        screen=True,
        refresh_per_second=_FRAMES_A_SECOND,
    ):
        run_until_stopped(lambda: _follow(site, board, update), lambda: _tick(board, update))


def _print_changes(site: Manager) -> None:
    board = Board(site)
    printed: dict[str, Row] = {}

    async def update(event: Event | None) -> None:
        for row in [board.row(event.reader)] if isinstance(event, ReaderEvent) else board.rows():
            if printed.get(row.reader) != (steady := replace(row, latency=None)):
                printed[row.reader] = steady
                await stdout.put(json.dumps(row.record()))

    with LineWriter(sys.stdout) as stdout:
        run_until_stopped(
            lambda: _follow(site, board, update), lambda: _tick(board, update), stdout.wait_closed
        )


async def _follow(site: Manager, board: Board, update: Callable[[Event], Awaitable[None]]) -> None:
    async with site:
        async for event in site.events():
            board.note(event)
            await update(event)


async def _tick(board: Board, update: Callable[[None], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(1 / _FRAMES_A_SECOND)
        board.sample()
        await update(None)
