"""What all sessions share: one card, one operation at a time, and an end with their block."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, ClassVar, Self, TypeVar

from busmgr._secrecy import HidesLocals
from busmgr.bus.holds import Hold, Purpose
from busmgr.cards import Card, Uid
from busmgr.errors import LOST_REPLY, BusmgrError, ReaderError
from busmgr.readers.polling import CardSearch

T = TypeVar("T")
E = TypeVar("E", bound=BusmgrError)


class Session(HidesLocals):
    """A card on a held reader."""

    _name: ClassVar[str]

    def __init__(self, search: CardSearch, hold: Hold, card: Card) -> None:
        self.card = card
        self._search = search
        self._steps = search.steps
        self._channel = search.channel
        self._hold = hold
        self._selected = True
        self._last_seen = self._disturbances()

    @classmethod
    @asynccontextmanager
    async def open(cls, search: CardSearch, uid: Uid | None, *details: Any) -> AsyncIterator[Self]:
        """For handles: hold the reader, and select `uid` or any card."""
        async with search.channel.hold(Purpose.BLOCK) as hold:
            yield cls(search, hold, await search.select(uid), *details)

    @property
    def uid(self) -> Uid:
        """The one card that this session works with."""
        return self.card.uid

    async def require_card(self) -> None:
        """Select the card afresh, and raise `NoCardError` if it has gone."""
        async with self._turn():
            self._selected = False
            await self._search.select(self.uid)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Have the reader for one operation. Once begun, it keeps it even if the block ends."""
        self._require_open()
        async with self._channel.hold(within=self._hold):
            self._require_open()
            if self._disturbances() != self._last_seen:
                self._selected = False
            try:
                yield
            finally:
                self._last_seen = self._disturbances()

    async def _on_card(self, action: Callable[[], Awaitable[T]]) -> T:
        """Select the card if need be, then act. Any failure forgets that it is selected."""
        selected, self._selected = self._selected, False
        if not selected:
            await self._select()
        result = await action()
        self._selected = True
        return result

    async def _repeatably(self, action: Callable[[], Awaitable[T]]) -> T:
        """Do something harmless to repeat, starting again from select after a failure."""
        attempts = 0
        while True:
            fresh = not self._selected
            try:
                return await self._on_card(action)
            except ReaderError:
                # The card may merely have lost its state; believe a refusal after a fresh select.
                if fresh:
                    raise
            except LOST_REPLY:
                attempts += 1
                if not self._channel.count_retry(attempts):
                    raise

    async def _select(self) -> None:
        await self._search.select(self.uid)

    def _disturbances(self) -> int:
        """Grows with whatever could have selected another card."""
        return self._channel.access.commands

    def _require_open(self) -> None:
        if self._hold.ended:
            raise RuntimeError("this session has ended, as its `async with` block is over")

    def _error(self, error: E, command: str | None = None) -> E:
        return self._channel.here(error, command or self._name)
