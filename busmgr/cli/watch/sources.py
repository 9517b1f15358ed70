"""Where `busmgr watch` gets its news: the running daemon, or polls of its own."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from busmgr.cli.watch.board import Board
from busmgr.service import Event, Manager
from busmgr.service.control.client import DaemonAddress, NoDaemonError
from busmgr.service.control.messages import unpack_event
from busmgr.service.tasks import cancel_all, first_to_end

FRAMES_A_SECOND = 4

Update = Callable[[Event | None], Awaitable[None]]
"""Told of each event that the board has noted, and with None of each new sample."""


class OwnPolls:
    def __init__(self, config: str) -> None:
        self.title = config
        self._site = Manager.from_file(config)
        self.board = Board(self._site)

    async def follow(self, update: Update) -> None:
        """Keep the board up until cancelled."""

        async def note_events() -> None:
            async for event in self._site.events():
                self.board.note(event)
                await update(event)

        async def take_samples() -> None:
            while True:
                await asyncio.sleep(1 / FRAMES_A_SECOND)
                self.board.sample()
                await update(None)

        async with self._site:
            tasks = [asyncio.create_task(job()) for job in (note_events, take_samples)]
            try:
                await first_to_end(tasks)
            finally:
                await cancel_all(tasks)


class RunningDaemon:
    def __init__(self, daemon: DaemonAddress, config: str) -> None:
        self.title = f"{config}, through the daemon"
        self.board = Board()
        self._daemon = daemon

    async def follow(self, update: Update) -> None:
        """Keep the board up until cancelled. Raises `DaemonLostError` if the daemon stops."""
        async with self._daemon.connect() as client:
            message = await client.request(command="watch")
            while True:
                if "standing" in message:
                    self.board.start_from(map(unpack_event, message["standing"]))
                elif "readers" in message:
                    self.board.sample(message["readers"])
                    await update(None)
                else:
                    self.board.note(event := unpack_event(message["event"]))
                    await update(event)
                message = await client.receive()


Source = OwnPolls | RunningDaemon


def find_source(config: str) -> Source:
    if not Path(config).is_file():  # a pipe can be read only once
        return OwnPolls(config)
    daemon = DaemonAddress(config)

    async def try_it() -> None:
        async with daemon.connect():
            pass

    try:
        asyncio.run(try_it())
    except NoDaemonError:
        return OwnPolls(config)
    return RunningDaemon(daemon, config)
