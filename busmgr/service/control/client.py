"""Finding the daemon that runs a config, and talking to it."""

import asyncio
import json
import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from busmgr._secrecy import hides_locals
from busmgr.errors import BusmgrError, ConfigError, LineDownError
from busmgr.service.config import SiteConfig, load_config
from busmgr.service.config.mistakes import Mistake, suggest
from busmgr.service.config.text import read_toml
from busmgr.service.control.messages import LARGEST_REQUEST, encode, error_in

PATIENCE = 15.0
"""Longer than any wait of the daemon's for a reader."""
_LARGEST_REPLY = 64 * 2**20


class NoDaemonError(LineDownError):
    """The config has no `[control]`, or nothing listens on its socket."""


class DaemonLostError(LineDownError):
    """The daemon stopped or hung before it answered, so it may have obeyed."""


class Client:
    """One connection. Any number of tasks may make requests, and be cancelled."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._turn = asyncio.Lock()
        self._owed = 0

    @hides_locals
    async def request(self, patience: float = PATIENCE, /, **fields: object) -> dict[str, Any]:
        """The reply, or the error that it tells of."""
        async with self._turn:
            while self._owed:  # to callers who were cancelled
                await self._read(patience)
                self._owed -= 1
            if len(line := encode({**fields, "sent_at": time.monotonic()})) > LARGEST_REQUEST:
                raise ValueError(f"a request to the daemon has at most {LARGEST_REQUEST} bytes")
            if self._writer.is_closing():
                raise LineDownError("the connection to the daemon has ended")
            self._writer.write(line)
            self._owed += 1
            reply = await self._read(patience)
            self._owed -= 1
        return _checked(reply)

    async def receive(self) -> dict[str, Any]:
        """The next message of a stream."""
        return _checked(await self._read(PATIENCE))

    async def finish(self) -> None:
        """Say that no more requests will come, and wait until the daemon has let go."""
        with suppress(OSError):
            async with asyncio.timeout(PATIENCE), self._turn:
                self._writer.write_eof()
                await self._reader.read()

    async def _read(self, patience: float) -> dict[str, Any]:
        try:
            async with asyncio.timeout(patience):
                reply: dict[str, Any] = json.loads(await self._reader.readuntil())
                return reply
        except TimeoutError:
            problem = f"the daemon gave no answer in {patience:g} s"
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError):
            problem = "the connection to the daemon was lost"
        self._writer.transport.abort()
        raise DaemonLostError(problem)


def _checked(reply: dict[str, Any]) -> dict[str, Any]:
    if not reply.pop("ok"):
        raise error_in(reply)
    return reply


class DaemonAddress:
    """Where a config says that its daemon listens."""

    def __init__(self, config: str | os.PathLike[str] | SiteConfig) -> None:
        """Raises `ConfigError`."""
        self.config = config if isinstance(config, SiteConfig) else _read_tables(Path(config))

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[Client]:
        """Raises `NoDaemonError` if none runs."""
        if self.config.control is None:
            raise NoDaemonError(
                "the config has no [control] table; add one, and restart the daemon"
            )
        path = self.config.control.socket
        try:
            reader, writer = await asyncio.open_unix_connection(path, limit=_LARGEST_REPLY)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NoDaemonError(f"no daemon listens on {path}; start busmgr run") from None
        except OSError as error:
            cure = "only the daemon's user and group may" * isinstance(error, PermissionError)
            problem = f"cannot open {path}: {error.strerror}; {cure or 'is the daemon hung?'}"
            raise BusmgrError(problem) from None
        try:
            yield Client(reader, writer)
        finally:
            writer.transport.abort()

    async def request(self, **fields: object) -> dict[str, Any]:
        """One request, on a connection of its own."""
        async with self.connect() as client:
            return await client.request(**fields)

    async def describe(self, reader: str) -> Mapping[str, Any]:
        """Its model and features, once it is certain that the daemon means the same reader."""
        if reader not in self.config.readers:
            cure = suggest(reader, self.config.readers)
            raise ConfigError(f"the config has no reader {reader!r}; {cure}")
        found = await self.request(command="describe", reader=reader)
        if found["place"] != self.config.place_of(reader):
            raise ConfigError(
                f"the daemon's reader {reader!r} has another port or address than this config's; "
                "reload the daemon, or give each site a control.socket of its own"
            )
        return found


def _read_tables(path: Path) -> SiteConfig:
    """Without building its readers, whose key files only the daemon's user may read."""
    with suppress(ValueError, Mistake):
        context = {"folder": path.absolute().parent}
        config = SiteConfig.model_validate(read_toml(path), context=context)
        if config.plans() and config.readers:
            return config
    return load_config(path)  # which explains the mistake
