"""A card session that the daemon holds for a client. It ends with the connection."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from busmgr.readers import Reader
from busmgr.readers.sessions.session import Session
from busmgr.service.commands import RequestError
from busmgr.service.control.connection import Connection
from busmgr.service.control.messages import CARRIED_ERRORS, error_reply, pack, pack_public, unpack

KINDS = ("mifare", "ultralight")
LONGEST_WAIT = 10.0
LONGEST_SESSION = 15 * 60.0
"""Time to try some thousands of keys on a card."""


@asynccontextmanager
async def unless_busy() -> AsyncIterator[None]:
    """Limit the wait for a reader."""
    try:
        async with asyncio.timeout(LONGEST_WAIT) as wait:
            yield
    except TimeoutError:
        if wait.expired():
            raise RequestError("busy", "another session has the reader; try again") from None
        raise


async def serve_session(connection: Connection, reader: Reader, request: Mapping[str, Any]) -> None:
    """Open the session that `request` asks for, and carry out calls until the client leaves."""
    clock = asyncio.get_running_loop().time
    async with AsyncExitStack() as held:
        arguments, keywords = _arguments(request)
        opening = getattr(reader, request["command"])(*arguments, **keywords)
        async with unless_busy():
            session = await held.enter_async_context(opening)
        ends_at = clock() + LONGEST_SESSION
        reply: dict[str, Any] = {"ok": True}
        while True:
            await connection.send(reply | {"session": pack_public(session)})
            if (call := await connection.receive()) is None:
                return
            # Checked between calls, since one that is cut short has an unknown outcome.
            if clock() > ends_at:
                problem = f"a session may keep a door's reader for {LONGEST_SESSION / 60:g} minutes"
                raise RequestError("too_long", problem)
            try:
                reply = {"ok": True, "result": pack(await _call(reader, session, call))}
            except CARRIED_ERRORS as error:
                reply = error_reply(error)


async def _call(reader: Reader, session: Session, call: Mapping[str, Any]) -> object:
    if (name := str(call.get("command"))) == "poll":
        return await reader.poll()
    if name.startswith("_") or not inspect.isfunction(getattr(type(session), name, None)):
        raise ValueError("a session has no such method")
    arguments, keywords = _arguments(call)
    result = getattr(session, name)(*arguments, **keywords)
    return await result if inspect.isawaitable(result) else result


def _arguments(request: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    try:
        return list(unpack(request["arguments"])), dict(unpack(request["keywords"]))
    except Exception:  # whatever it says may quote a key
        raise ValueError("the request's arguments cannot be read") from None
