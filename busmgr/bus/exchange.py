"""The contract between the scheduler and a wire protocol: a state machine that does no I/O."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")


class Repeat(Enum):
    """What may be done when a command's reply is lost."""

    SAFE = auto()
    """Send it again."""
    FROM_START = auto()
    """It moves the card's state, so only its whole sequence may be tried again."""
    NEVER = auto()
    """Twice is not the same as once: raise `OutcomeUnknownError`."""


class Match(Enum):
    """How much a reply reveals about the request it answers, and so how a late one is caught."""

    REQUEST = auto()
    """It carries a sequence number. Matching is enough."""
    READER = auto()
    """It names its sender. After a loss, that reader must answer a fence before anything new."""
    NOTHING = auto()
    """It could be anyone's. After a loss, the whole line also stays quiet for a while."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Operation:
    """What the scheduler needs to know about a command."""

    name: str
    repeat: Repeat
    secret: bool = False
    """Whether its frames may carry a key or card contents, which traces then leave out."""
    signal: bool = False
    """Whether it only works an LED, a buzzer or a contact, and so waits for no session."""


@dataclass(slots=True)
class Send:
    """Put `data` on the line, which may be empty, and start a new wait."""

    data: bytes = field(repr=False)
    reply_size: int
    """The most bytes that may come back in this wait."""
    device_time: float
    lookalike: bool = False
    """Whether a true reply could be taken for the echo of `data`, or for the start of it."""
    fixed_wait: bool = False
    """Whether the protocol dictates this wait, so that `packet_timeout` must not replace it."""
    bare: bool = False
    """Whether the exchange skips the echo of `data` by itself: one byte is too little to filter."""
    usual_time: float | None = None
    """A shorter `device_time` to try first, on a reader that has not been seen to need more."""


@dataclass(slots=True)
class Done(Generic[T]):
    """The exchange is over."""

    value: T = field(repr=False)
    answered: bool = True
    """False if silence ended it, which proves nothing about the reader."""
    refusal: int | None = None
    """The status of a refusal that is too common to be worth raising, as an empty poll's is."""


Step: TypeAlias = Send | Done[T] | None


class Postponed(Exception):  # noqa: N818
    """Raised by an exchange to give up the line, and be started again after `seconds`.

    That is no retry, so the exchange must bound it. No later call to the reader overtakes it.
    """

    def __init__(self, seconds: float, *, answered: bool = False) -> None:
        self.seconds = seconds
        self.answered = answered
        """As on `Done`."""


class Discarded:
    """What one attempt heard and skipped."""

    noise_bytes = 0
    bad_frames = 0
    """Frames with a wrong checksum, or with contents that do not fit the command."""
    stray_frames = 0
    """Valid frames that answer some other request."""


class Exchange(ABC, Generic[T]):
    """One conversation with a reader.

    `feed`, `stalled` and `expired` each return the next step, and raise `ReaderError` for a
    refusal. A retry calls `start` again.
    """

    operation: Operation
    arguments: bytes = b""
    """With the operation's name, tells a repeat of a request from a different one."""
    match: Match = Match.READER
    discarded: Discarded
    """A fresh tally, set by the scheduler before each attempt."""
    delivered: bool = True
    """False while the command itself cannot have reached the reader, so any retry is safe."""

    @property
    def junk(self) -> Discarded:
        """The name under which `discarded` was first released."""
        return self.discarded

    @junk.setter
    def junk(self, tally: Discarded) -> None:
        self.discarded = tally

    @property
    def reply(self) -> bytes:
        """The bytes accepted as the answer. Only a trace asks for them."""
        return b""

    @abstractmethod
    def start(self) -> Send:
        """Forget any earlier attempt and say what to send first."""

    @abstractmethod
    def feed(self, data: bytes) -> Step[T]:
        """Take bytes from the line, echo already removed. None keeps the current wait going."""

    @property
    @abstractmethod
    def mid_frame(self) -> bool:
        """Whether part of a frame has come, so that the byte timeout applies."""

    @abstractmethod
    def stalled(self) -> Step[T]:
        """The byte timeout passed: drop the partial frame. None keeps the current wait going."""

    def sent(self) -> None:
        """The latest `Send` is going out. While it waits for quiet, a newer step replaces it."""

    def expired(self) -> Step[T]:
        """The wait ran out. None, the default, means that the reply is lost."""
        return None

    def hang_up(self) -> None:
        """The caller was cancelled. An exchange with no end of its own must now wind down."""
