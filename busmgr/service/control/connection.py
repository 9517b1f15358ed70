"""The daemon's end of one connection. Every wait for the client has a limit."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from busmgr.service.commands import RequestError, check_age, json_object
from busmgr.service.control.messages import LARGEST_REQUEST, encode

LONGEST_SILENCE = 10.0


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    async def receive(self) -> dict[str, Any] | None:
        """The next request, or None at the end. A `RequestError` must end the connection."""
        await asyncio.sleep(0)  # requests that are already buffered must not keep the loop
        try:
            async with asyncio.timeout(LONGEST_SILENCE):
                line = await self._reader.readline()
        except TimeoutError:
            raise RequestError("idle", f"no request came for {LONGEST_SILENCE:g} s") from None
        except ValueError:
            problem = f"a request has at most {LARGEST_REQUEST} bytes"
            raise RequestError("too_large", problem) from None
        if not line:
            return None
        if not (request := json_object(line)):
            raise RequestError("malformed", "send a JSON object with a command, on one line")
        # Both ends share the monotonic clock. The daemon may have been frozen meanwhile.
        if isinstance(sent_at := request.pop("sent_at", None), float):
            check_age(time.monotonic() - sent_at)
        return request

    async def send(self, message: Mapping[str, object]) -> None:
        """Raises `OSError` if the client has gone, or has stopped reading."""
        self._writer.write(encode(message))
        async with asyncio.timeout(LONGEST_SILENCE):
            await self._writer.drain()

    async def finish(self) -> None:
        """Let the last reply be read. Closing with input unread would reset the connection."""
        self._writer.write_eof()
        async with asyncio.timeout(LONGEST_SILENCE):
            self._writer.transport.set_write_buffer_limits(0)
            await self._writer.drain()
            while await self._reader.read(LARGEST_REQUEST):  # noqa: ASYNC110
                await asyncio.sleep(0.001)
