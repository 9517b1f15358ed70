"""The few card operations from which polls and sessions are made."""

from abc import ABC, abstractmethod

from busmgr.cards import Card, Key, Uid
from busmgr.errors import UnsupportedError

_NO_SESSIONS = "this model has no MIFARE Classic sessions"
_NO_PAGES = "this model has no Ultralight sessions"


class CardSteps(ABC):
    """One model's way of doing each step. A model that only reads UIDs needs `scan` alone.

    A step runs with its reader held, and raises what its commands raise. It never tries again by
    itself: the search and the session know when a sequence can be started afresh.
    """

    refresh_every = 5.0
    """Seconds. A reader can restart between two polls, unnoticed, and then see no cards."""

    @abstractmethod
    async def scan(self) -> Card | None:
        """Identify a card as cheaply as possible. For an empty field, None or `NoCardError`."""

    async def rest(self) -> None:  # noqa: B027
        """Halt the card last found, so that it answers the next request. Refusals are ignored."""

    async def refresh(self) -> bool:
        """Restore what a quick restart would lose. Returns whether to look for a card again.

        Runs on an empty field: after a card or a lost reply, and otherwise at `refresh_every`.
        """
        return False

    def expect_card(self) -> None:  # noqa: B027
        """A session is about to select its card, so "no card" will be an error."""

    async def select(self, uid: Uid | None) -> Card | None:
        """Wake and select an ISO 14443A card: `uid` if possible, or else any."""
        raise UnsupportedError(_NO_SESSIONS)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        raise UnsupportedError(_NO_SESSIONS)

    async def read(self, block: int) -> bytes:
        raise UnsupportedError(_NO_SESSIONS)

    async def write(self, block: int, data: bytes) -> None:
        """Write one block. A sector trailer must not be written twice."""
        raise UnsupportedError(_NO_SESSIONS)

    async def add(self, block: int, amount: int) -> None:
        """Increment a value block, or decrement it by a negative amount, and commit the result."""
        raise UnsupportedError(_NO_SESSIONS)

    async def read_pages(self, page: int) -> bytes:
        """Four pages of the selected Ultralight or NTAG, which wrap round at its end."""
        raise UnsupportedError(_NO_PAGES)

    async def write_page(self, page: int, data: bytes) -> None:
        """Write four bytes to the selected Ultralight or NTAG. They must not be sent twice."""
        raise UnsupportedError(_NO_PAGES)
