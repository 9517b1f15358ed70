"""Answering the control socket."""

import asyncio
import socket
import time
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from busmgr._log import Log
from busmgr.service.commands import COMMANDS, CommandRunner, RequestError, find_reader, parse
from busmgr.service.config import ControlConfig
from busmgr.service.control import sessions
from busmgr.service.control.connection import Connection
from busmgr.service.control.messages import (
    CARRIED_ERRORS,
    LARGEST_REQUEST,
    error_reply,
    pack,
    pack_event,
)
from busmgr.service.control.socket_file import listening_at
from busmgr.service.events import Event
from busmgr.service.feed import Feed
from busmgr.service.status import DaemonParts, daemon_status, reader_status
from busmgr.service.tasks import cancel_all

MOST_CLIENTS = 32
_RETRY_EVERY = 5.0
_SAMPLE_EVERY = 0.25
# Of the event loop's time. Describing a thousand readers is real work.
_SHARE_FOR_STATUS = 0.05


class ControlServer:
    def __init__(self, config: ControlConfig, daemon: DaemonParts) -> None:
        self._path = Path(config.socket)
        self._daemon = daemon
        self._runner = CommandRunner(daemon.site)
        self._events = Feed()
        self._clients: set[asyncio.Task[None]] = set()
        self._describing = asyncio.Lock()
        self._rested_at = 0.0
        self._log = Log(socket=config.socket)

    def add(self, event: Event) -> None:
        """Pass an event on to those who watch. The daemon's state must have noted it."""
        self._events.publish(event)

    async def run(self) -> None:
        """Serve until cancelled. A path that cannot be had is waited for, and stops nothing."""
        with ExitStack() as stack:
            listener = await self._listen(stack)
            self._log.info("serving the control socket")
            try:
                while True:
                    await self._accept(listener)
            finally:
                await cancel_all(self._clients)

    async def _listen(self, stack: ExitStack) -> socket.socket:
        reported = None
        while True:
            try:
                return stack.enter_context(listening_at(self._path))
            except OSError as error:
                if (reason := error.strerror or str(error)) != reported:
                    cure = "give each daemon a control.socket of its own, where its user can write"
                    self._log.error("cannot serve the control socket", reason=reason, cure=cure)
                reported = reason
            await asyncio.sleep(_RETRY_EVERY)

    async def _accept(self, listener: socket.socket) -> None:
        if len(self._clients) >= 2 * MOST_CLIENTS:  # even refusals take room
            await asyncio.wait(self._clients, return_when=asyncio.FIRST_COMPLETED)
        try:
            client, _ = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            self._log.error("cannot accept a client", reason=error.strerror)
            await asyncio.sleep(_RETRY_EVERY)
            return
        streams = await asyncio.open_unix_connection(sock=client, limit=LARGEST_REQUEST)
        self._clients.add(task := asyncio.create_task(self._serve(*streams), name="busmgr control"))
        task.add_done_callback(self._clients.discard)
        task.add_done_callback(lambda _: streams[1].transport.abort())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(reader, writer)
        with suppress(OSError):  # a client that goes away is no news
            if (last_reply := await self._outcome(connection)) is not None:
                await connection.send(last_reply)
            await connection.finish()

    async def _outcome(self, connection: Connection) -> dict[str, Any] | None:
        try:
            if len(self._clients) > MOST_CLIENTS:
                raise RequestError("busy", f"the daemon has {MOST_CLIENTS} clients already")
            request = await connection.receive()
            return None if request is None else await self._answer(connection, request)
        except RequestError as error:
            self._log.warning("request failed", error=error.code, detail=str(error))
            return error.reply()
        except CARRIED_ERRORS as error:
            return error_reply(error)
        except OSError:
            raise
        except Exception:  # a bug here must not stop the polling
            self._log.error("request failed", exception=traceback.format_exc())
            return RequestError("failed", "the daemon failed; see its log").reply()

    async def _answer(
        self, connection: Connection, request: dict[str, Any]
    ) -> dict[str, Any] | None:
        """One request to a connection. Two kinds go on until the client leaves."""
        site, name = self._daemon.site, request.get("command")
        known = ("status", "watch", "describe", "poll", *sessions.KINDS, *COMMANDS)
        if name not in known:
            raise RequestError("malformed", f"command must be one of {', '.join(known)}")
        if name == "status":
            return {"ok": True, "status": await self._paced(lambda: daemon_status(self._daemon))}
        if name == "watch":
            await self._stream(connection)
            return None
        reader = find_reader(site, request.pop("reader", None))
        if name == "describe":
            features = list(
                filter(reader.supports, {"led", "output", "inputs", *reader.driver.features})
            )
            place = site.config.place_of(reader.name)
            return {"ok": True, "model": reader.model, "features": features, "place": place}
        if name == "poll":
            async with sessions.unless_busy():
                return {"ok": True, "result": pack(await reader.poll())}
        if name in sessions.KINDS:
            await sessions.serve_session(connection, reader, request)
            return None
        return {"ok": True, **await self._runner.run(parse(request), reader)}

    async def _stream(self, connection: Connection) -> None:
        """The events that still hold, then each new one, with samples of the counters between."""
        site, state = self._daemon.site, self._daemon.state
        while True:
            reloads, events = state.reloads, self._events.subscribe(replay=False)
            await connection.send({"ok": True, "standing": list(map(pack_event, state.events()))})
            while state.reloads == reloads:
                readers = await self._paced(
                    lambda: [reader_status(reader, state) for reader in site.readers.values()]
                )
                await connection.send({"ok": True, "readers": readers})
                for event in await _next_events(events):
                    await connection.send({"ok": True, "event": pack_event(event)})

    async def _paced(self, describe: Callable[[], object]) -> object:
        """However many clients ask, and however often, polling keeps its time."""
        clock = asyncio.get_running_loop().time
        async with self._describing:
            await asyncio.sleep(self._rested_at - clock())
            began, description = time.thread_time(), describe()
            self._rested_at = clock() + (time.thread_time() - began) / _SHARE_FOR_STATUS
        return description


async def _next_events(events: AsyncIterator[Event]) -> list[Event]:
    """Those of the time between two samples."""
    found = []
    with suppress(TimeoutError):
        async with asyncio.timeout(_SAMPLE_EVERY):
            while True:
                found.append(await anext(events))
    return found
