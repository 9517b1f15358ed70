"""The few card operations from which polls and MIFARE sessions are made."""

from abc import ABC, abstractmethod

from busmgr.cards import Card, Key, Uid


class CardSteps(ABC):
    """One model's way of doing each step.

    A step runs with its reader held, and raises what its commands raise. It never tries again by
    itself: the handle and the session know when a sequence can be started afresh.
    """

    @abstractmethod
    async def scan(self) -> Card | None:
        """Identify a card as cheaply as possible. For an empty field, None or `NoCardError`."""

    @abstractmethod
    async def select(self, uid: Uid | None) -> Card | None:
        """Wake and select an ISO 14443A card: `uid` if possible, or else any."""

    @abstractmethod
    async def rest(self) -> None:
        """Halt the card last found, so that it answers the next request. Refusals are ignored."""

    @abstractmethod
    async def authenticate(self, card: Card, block: int, key: Key) -> None: ...

    @abstractmethod
    async def read(self, block: int) -> bytes: ...

    @abstractmethod
    async def write(self, block: int, data: bytes) -> None:
        """Write one block. A sector trailer must not be written twice."""

    @abstractmethod
    async def add(self, block: int, amount: int) -> None:
        """Increment a value block, or decrement it by a negative amount, and commit the result."""
