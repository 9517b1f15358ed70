"""Every error busmgr raises, apart from `ValueError` for a bad argument."""

from typing import Self

from busmgr.cards import Uid


class BusmgrError(Exception):
    """Base class. `line`, `reader` and `command` say where it happened, when that is known."""

    line: str | None = None
    reader: str | None = None
    command: str | None = None

    def at(self, line: str, reader: str | None = None, command: str | None = None) -> Self:
        """Record where the error happened, for its message."""
        self.line, self.reader, self.command = line, reader, command
        return self

    def __str__(self) -> str:
        parts = (
            self.line and f"line {self.line}",
            self.reader and f"reader {self.reader}",
            self.command,
        )
        place = ", ".join(part for part in parts if part)
        return f"{place}: {super().__str__()}" if place else super().__str__()


class ReplyTimeoutError(BusmgrError, TimeoutError):
    """No whole reply came in time."""


class CorruptReplyError(BusmgrError):
    """Something answered, but not with a valid reply to this command."""


class LineDownError(BusmgrError):
    """The port cannot be opened, or was lost."""


class OutcomeUnknownError(BusmgrError):
    """A command that must not be repeated may or may not have been carried out.

    From a session's `increment` or `decrement` it names the card and the block, and the balance
    that the block holds without the change and with it.
    """

    uid: Uid | None = None
    block: int | None = None
    before: int | None = None
    after: int | None = None


class DeadlockError(BusmgrError):
    """Sessions wait for each other's readers. This call gave way, and sent nothing."""


class UnsupportedError(BusmgrError):
    """This model, variant or port cannot do that."""


class ConfigError(BusmgrError, ValueError):
    """A config file, or the arrangement of readers on a line, cannot work."""


class ReaderError(BusmgrError):
    """The reader answered and refused.

    `status` is the vendor's code, as a member of its status enum when the code is a known one.
    It is None when the reader obeyed but the card turned out to be unfit.
    """

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class NoCardError(ReaderError):
    """No card answered, or not the one that was asked for."""


class AuthenticationError(ReaderError):
    """The card rejected the key, or was not authenticated."""


class DamagedRequestError(ReaderError):
    """The reader could not make the request out, and so did nothing. It is sent again."""


class LinkError(ReaderError):
    """Something answers, but cannot be trusted or used, as with a wrong key. It is offline."""


class RadioError(ReaderError):
    """A card's answer was garbled, as at the edge of the field. To a poll that is no failure."""


class NotAValueBlockError(ReaderError):
    """The block does not hold a value: it was never formatted, or is damaged."""


class BalanceError(ReaderError):
    """A debit would take the balance below its minimum. The card is unchanged."""

    def __init__(self, message: str, balance: int = 0) -> None:
        super().__init__(message)
        self.balance = balance


LOST_REPLY = (ReplyTimeoutError, CorruptReplyError)
