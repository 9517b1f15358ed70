"""A running daemon's reader, in place of a handle."""

import inspect
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any

from busmgr._secrecy import hides_locals
from busmgr.cards import Card, Key, Layout, Uid, trailer_of
from busmgr.errors import OutcomeUnknownError
from busmgr.readers import fields
from busmgr.readers.sessions.classic import MifareSession
from busmgr.readers.sessions.session import Session
from busmgr.readers.sessions.ultralight import UltralightSession
from busmgr.service.config import SiteConfig
from busmgr.service.control.client import Client, DaemonAddress, DaemonLostError, NoDaemonError
from busmgr.service.control.messages import pack, unpack

# One call may be many exchanges, on a slow and busy line.
_PATIENCE = 120.0
_CHANGES = ("write", "set_", "change_", "increment", "decrement", "format")


@asynccontextmanager
async def daemon_reader(
    config: str | os.PathLike[str] | SiteConfig, name: str
) -> AsyncIterator["RemoteReader | None"]:
    """The reader of this name, through the daemon that runs the config. None if none does."""
    daemon = DaemonAddress(config)
    try:
        reader = RemoteReader(daemon, name, await daemon.describe(name))
    except NoDaemonError:
        reader = None
    yield reader


class RemoteReader:
    """The card side of `Reader`. It raises what a handle would, with the same fields."""

    def __init__(self, daemon: DaemonAddress, name: str, description: Mapping[str, Any]) -> None:
        self.name = name
        self.model: str = description["model"]
        self._features = description["features"]
        self._daemon = daemon
        self._holding: Client | None = None

    def supports(self, feature: str) -> bool:
        """As `Reader.supports`."""
        return feature in self._features

    async def poll(self) -> Card | None:
        """As `Reader.poll`."""
        # On any other connection it would wait for our own session.
        reply = await (self._holding or self._daemon).request(command="poll", reader=self.name)
        card: Card | None = unpack(reply["result"])
        return card

    def mifare(
        self, key: Key, *, uid: bytes | str | None = None, layout: Layout | None = None
    ) -> AbstractAsyncContextManager[MifareSession]:
        """As `Reader.mifare`. The daemon ends a session that is idle for 10 s."""
        return self._session("mifare", MifareSession, key, uid=uid, layout=layout)

    def ultralight(
        self, *, uid: bytes | str | None = None
    ) -> AbstractAsyncContextManager[UltralightSession]:
        """As `Reader.ultralight`. The daemon ends a session that is idle for 10 s."""
        return self._session("ultralight", UltralightSession, uid=uid)

    @asynccontextmanager
    async def _session(
        self, command: str, kind: type[Session], *arguments: object, **keywords: object
    ) -> AsyncIterator[Any]:
        async with self._daemon.connect() as client:
            session = RemoteSession(client, kind, self.name)
            await session.send(command, *arguments, **keywords)
            self._holding = client
            try:
                yield session
            finally:
                session.ended, self._holding = True, None
            await client.finish()


class RemoteSession:
    """Has the attributes and the methods of `kind`, which runs in the daemon."""

    def __init__(self, client: Client, kind: type[Session], reader: str) -> None:
        self.ended = False
        self._client = client
        self._kind = kind
        self._reader = reader
        self._attributes: dict[str, Any] = {}
        self._unsent_keys: dict[int | None, Key] = {}

    def __getattr__(self, name: str) -> Any:
        if name in self._attributes:
            return self._attributes[name]
        if name.startswith("_") or not inspect.iscoroutinefunction(getattr(self._kind, name)):
            raise AttributeError(f"{name} cannot be used through the daemon")
        return partial(self._call, name)

    def use_key(self, key: Key, *, sector: int | None = None) -> None:
        """As `MifareSession.use_key`. It is sent ahead of the next call."""
        fields.require_key(key)
        if sector is not None:
            trailer_of(sector)
        self._unsent_keys[sector] = key

    async def increment(self, block: int, amount: int) -> int:
        """As `MifareSession.increment`."""
        return await self._add("increment", 1, block, amount)

    async def decrement(self, block: int, amount: int, *, minimum: int | None = None) -> int:
        """As `MifareSession.decrement`."""
        return await self._add("decrement", -1, block, amount, minimum=minimum)

    @hides_locals
    async def send(self, command: str, /, *arguments: object, **keywords: object) -> Any:
        """Make one request, and return its result."""
        if self.ended:
            raise RuntimeError("this session has ended, as its `async with` block is over")
        packed = {"arguments": pack(arguments), "keywords": pack(keywords)}
        reply = await self._client.request(
            _PATIENCE, command=command, reader=self._reader, **packed
        )
        self._attributes = unpack(reply["session"])
        return unpack(reply.get("result"))

    async def _add(self, name: str, sign: int, block: int, amount: int, **keywords: object) -> int:
        before = await self._call("value", block)  # should the daemon go, only we can tell it
        try:
            return int(await self._call(name, block, amount, **keywords))
        except OutcomeUnknownError as error:
            if error.before is None:
                error.block, error.before, error.after = block, before, before + sign * amount
            raise

    @hides_locals
    async def _call(self, name: str, /, *arguments: object, **keywords: object) -> Any:
        for sector, key in list(self._unsent_keys.items()):
            del self._unsent_keys[sector]
            await self.send("use_key", key, sector=sector)
        try:
            return await self.send(name, *arguments, **keywords)
        except DaemonLostError as lost:
            if not name.startswith(_CHANGES):
                raise
            uid: Uid = self._attributes["uid"]
            error = OutcomeUnknownError(f"{lost}, so card {uid} may have been changed; read it")
            error.uid, error.reader, error.command = uid, self._reader, name
            raise error from None
