"""Staying with one DESFire card and application, and making its changes whole or not at all."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, Self, TypeVar

import anyio

from busmgr.bus.holds import Hold, Purpose
from busmgr.cards import Card, Uid
from busmgr.errors import BusmgrError, NoCardError, OutcomeUnknownError, ReaderError
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.desfire import commands as c
from busmgr.readers.acg.desfire.settings import FileType
from busmgr.readers.acg.driver import AcgDriver
from busmgr.readers.acg.status import DesfireStatus, Status
from busmgr.readers.sessions.session import Session

T = TypeVar("T")

_BROKEN_OFF = (Status.NO_TAG, Status.COLLISION, Status.FAILURE, DesfireStatus.MEMORY_FAULT)


class DesfireTransactions(Session):
    """The part of `DesfireSession` that knows what state the card is in."""

    _name = "DESFire session"

    def __init__(self, driver: AcgDriver, hold: Hold, card: Card, kbaud: int) -> None:
        self._driver = driver
        super().__init__(driver.search, hold, card)
        self._kbaud = kbaud
        self._in_application = self._lost_application = False
        """A reset takes the card back to its top level, where the same calls mean other things."""
        self._file: tuple[int, FileType] | None = None
        self._in_transaction = False
        self._pending = False
        """Whether changes may be waiting for a commit."""
        self._spoilt = False
        """Whether something failed meanwhile, so that nobody knows which of them are."""

    @classmethod
    @asynccontextmanager
    async def activate(cls, driver: AcgDriver, uid: Uid | None, kbaud: int) -> AsyncIterator[Self]:
        """For handles: hold the reader, and activate `uid` or any card."""
        async with driver.channel.hold(Purpose.BLOCK) as hold:
            card = await driver.search.select(uid)
            await driver.activate(card.uid, kbaud)
            yield cls(driver, hold, card, kbaud)

    async def select_application(self, aid: bytes | str) -> None:
        """Select Application, or 000000 for the card. Ends the login, and drops waiting changes."""
        if self._in_transaction:
            raise RuntimeError("a transaction belongs to one application; select it beforehand")
        is_top_level = not any(c.SELECT_APPLICATION.encode((aid,)))
        async with self._turn():
            self._file = None
            self._in_application |= not is_top_level  # even if the reply is lost
            await self._send(c.SELECT_APPLICATION, aid)
            self._in_application = not is_top_level
            self._lost_application = self._pending = self._spoilt = False

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """Commit the block's changes together when it ends, or abort them if it raises."""
        if self._in_transaction or self._pending:
            raise RuntimeError("a transaction is under way; commit or abort it first")
        self._in_transaction = True
        try:
            yield
        except BaseException:
            # If this fails too, the changes stay spoilt, and go when the card is next selected.
            with anyio.CancelScope(shield=True), suppress(BusmgrError):
                await self.abort()
            raise
        else:
            await self.commit()
        finally:
            self._in_transaction = False

    async def commit(self) -> None:
        """Commit Transaction: make the waiting changes, or abort them if one has failed.

        `OutcomeUnknownError` means that all or none were made: read the card to learn which.
        """
        async with self._turn():
            if self._spoilt:
                await self._finish(c.ABORT, idle_is_fine=True)
                problem = ReaderError("a step of the transaction failed, so all of it was aborted")
                raise self._error(problem, c.COMMIT.name)
            await self._prepare(c.COMMIT)
            try:
                await self._finish(c.COMMIT, idle_is_fine=not self._pending)
            except ReaderError as error:
                if error.status not in _BROKEN_OFF:
                    raise
                unknown = OutcomeUnknownError(
                    f"card {self.uid} broke off, before or after committing; "
                    "read it at the next tap"
                )
                unknown.uid = self.uid
                raise self._error(unknown, c.COMMIT.name) from error

    async def abort(self) -> None:
        """Abort Transaction: drop the changes that are waiting, if any."""
        async with self._turn():
            await self._finish(c.ABORT, idle_is_fine=True)

    async def _finish(self, command: AcgCommand[None], idle_is_fine: bool) -> None:
        try:
            await self._send(command)
        except ReaderError as error:
            if not (idle_is_fine and error.status == DesfireStatus.NO_CHANGES):
                raise
        self._pending = self._spoilt = False

    async def _send(self, command: AcgCommand[T], *values: Any) -> T:
        await self._prepare(command)
        try:
            return await self._driver.call(command, *values)
        except BaseException as error:
            # A card drops waiting changes when it refuses, and a lost step may have been taken.
            self._spoilt, self._file = self._pending, None
            self._selected = not isinstance(error, NoCardError)
            raise

    async def _prepare(self, command: AcgCommand[Any]) -> None:
        """Find the card again if it has been reset, since another may have taken its place."""
        if not self._selected:
            self._spoilt, self._file = self._pending, None
            self._lost_application = self._in_application
            await self._select()
            await self._driver.activate(self.uid, self._kbaud)
            self._selected = True
        if self._lost_application and command not in (c.SELECT_APPLICATION, c.ABORT):
            problem = ReaderError(
                f"card {self.uid} was reset by a poll, another session or an absence; "
                "select the application and authenticate again"
            )
            raise self._error(problem, command.name)

    def _disturbances(self) -> int:
        return self._driver.link.selections
