"""What all simulated cards share, and the ISO 14443A state machine."""

from enum import Enum, auto
from typing import ClassVar

from busmgr.cards import Family, Uid
from busmgr.cards.uid import cascade_parts

SAK_MORE_LEVELS = 0x04


class Failure(Enum):
    SILENT = auto()
    """No card answered."""
    WRONG_KEY = auto()
    UNAUTHENTICATED = auto()
    DENIED = auto()
    NOT_A_VALUE = auto()


class CardError(Exception):
    """A card command failed. Each simulated reader turns this into its own status."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.name)
        self.failure = failure


class SimCard:
    """Anything that can be held to a simulated reader."""

    family: ClassVar[Family]

    def __init__(self, uid: bytes | str) -> None:
        self.uid = Uid(uid)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.uid}>"

    def reset(self) -> None:
        """Lose power, and with it all but the memory."""


class State(Enum):
    IDLE = auto()
    READY = auto()
    ACTIVE = auto()
    HALTED = auto()


class TypeACard(SimCard):
    """A card that answers request, anticollision, select and halt, and nothing more."""

    family = "iso14443a"

    def __init__(self, uid: bytes | str, *, atqa: int = 0x0004, sak: int = 0x20) -> None:
        super().__init__(uid)
        if len(self.uid) == 8:
            raise ValueError("an ISO 14443A UID has 4, 7 or 10 bytes, not 8")
        self._parts = cascade_parts(self.uid)
        self.atqa = atqa | (len(self._parts) - 1) << 6
        self.sak = sak
        self.state = self._asleep = State.IDLE
        self._level = 1

    def reset(self) -> None:
        """Lose power, and with it a halt."""
        self._asleep = State.IDLE
        self.drop_out()

    def drop_out(self) -> None:
        """Go back to the state it was woken from, as a card does on anything unexpected."""
        self.state = self._asleep

    def request(self, wake_all: bool) -> bool:
        """Whether the card answers. One that is awake already does not, and drops out."""
        if self.state is State.IDLE or (wake_all and self.state is State.HALTED):
            self.state, self._level = State.READY, 1
            return True
        self.drop_out()
        return False

    def anticollision(self, level: int) -> bytes | None:
        """Its four bytes of UID at this cascade level, if it is taking part."""
        if self.state is State.READY and level == self._level:
            return self._parts[level - 1]
        self.drop_out()
        return None

    def select(self, level: int, uid_part: bytes) -> int | None:
        """The SAK, if this is the card that is meant."""
        if self.anticollision(level) != uid_part:
            self.drop_out()
            return None
        if level < len(self._parts):
            self._level += 1
            return SAK_MORE_LEVELS
        self.state = State.ACTIVE
        return self.sak

    def halt(self) -> None:
        """Sleep until a request wakes all cards."""
        if self.state is State.ACTIVE:
            self._asleep = State.HALTED
        self.drop_out()

    def refuse(self, failure: Failure) -> CardError:
        """Drop out, and give the error to raise."""
        self.drop_out()
        return CardError(failure)
