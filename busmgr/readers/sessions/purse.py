"""Changing a value block exactly once, and saying so only on evidence."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import anyio

from busmgr.cards import Uid, decode_value
from busmgr.cards.value import VALUES
from busmgr.errors import (
    LOST_REPLY,
    BalanceError,
    BusmgrError,
    LineDownError,
    NotAValueBlockError,
    OutcomeUnknownError,
    ReaderError,
    ReplyTimeoutError,
)
from busmgr.readers.channel import Channel
from busmgr.readers.steps import CardSteps

# Nobody takes a card to another till, pays and comes back in less.
LONGEST_UNWATCHED = 0.5
# A balance in doubt is worth more effort than a plain read.
_READ_BACK_FOR = 3.0
_WAIT_FOR_LINE = 0.5
_COMMAND = "MIFARE session"


def balance_in(data: bytes, block: int, channel: Channel) -> int:
    try:
        return decode_value(data)
    except ValueError:
        problem = f"block {block} is not a value block; format it with set_value()"
        raise channel.here(NotAValueBlockError(problem), _COMMAND) from None


class Purse:
    """One change to one block. The reader is held, and the block's sector is authenticated."""

    def __init__(
        self,
        channel: Channel,
        steps: CardSteps,
        uid: Uid,
        block: int,
        reselect_and_read: Callable[[], Awaitable[int]],
    ) -> None:
        self.is_open = False
        """Whether the sector is known to be authenticated still."""
        self._channel = channel
        self._steps = steps
        self._uid = uid
        self._block = block
        self._reselect_and_read = reselect_and_read

    async def add(self, before: int, amount: int, minimum: int | None) -> int:
        channel, block = self._channel, self._block
        self._before, self._after = before, before + amount
        if minimum is not None and self._after < minimum:
            problem = f"block {block} holds {before}: taking {-amount} would leave under {minimum}"
            raise channel.here(BalanceError(problem, before), _COMMAND)
        if self._after not in VALUES:
            problem = f"block {block} would overflow from {before}"
            raise channel.here(ReaderError(problem), _COMMAND)
        attempts = 0
        while (failure := await self._try_once(amount)) is not None:
            attempts += 1
            if isinstance(failure, ReaderError):
                raise failure
            if not channel.count_retry(attempts):
                problem = f"block {block} still holds {before}: the change keeps getting lost"
                raise channel.here(ReplyTimeoutError(problem), _COMMAND) from failure
        return self._after

    async def _try_once(self, amount: int) -> BusmgrError | None:
        """None if the change was made, or the failure that certainly kept it from being made."""
        channel, counters = self._channel, self._channel.station.counters
        dials, began, answering = channel.line.dials, channel.now(), counters.latency_seconds
        try:
            await self._steps.add(self._block, amount)
        except BusmgrError as error:
            # Even a refusal settles nothing: the card may have committed, then left the field.
            failure = error
        else:
            await self._check_acknowledged()
            return None
        try:
            balance, stayed = await self._read_back(failure)
        except BusmgrError as error:
            raise self._unknown(f"cannot be read back ({error.args[0]})") from error
        unwatched = channel.now() - began
        if isinstance(failure, ReaderError):  # some firmware refuses a step of every debit, slowly
            unwatched -= counters.latency_seconds - answering
        if not stayed and unwatched > LONGEST_UNWATCHED:
            raise self._unknown(f"holds {balance}, but may have been at another till") from failure
        if balance == self._after:
            return None
        if balance != self._before:
            raise self._unknown(f"holds {balance}") from failure
        if channel.line.dials != dials:
            raise self._unknown("is unchanged, but the gateway may yet pass it on") from failure
        return failure

    async def _check_acknowledged(self) -> None:
        """The reader's word will do, unless the card can be read and says otherwise."""
        try:
            balance, _ = await self._read_back(None)
        except BusmgrError:
            return
        if balance != self._after:
            raise self._unknown(f"holds {balance}")

    async def _read_back(self, failure: BusmgrError | None) -> tuple[int, bool]:
        """The balance, and whether the card has certainly stayed in the field.

        A card that leaves forgets its authentication, so a read that needs none is the proof.
        """
        channel, self.is_open = self._channel, False
        stayed = not isinstance(failure, ReaderError)
        give_up_at = channel.now() + (_READ_BACK_FOR if failure else 0)
        while True:
            try:
                if stayed:
                    with suppress(ReaderError):
                        data = await self._steps.read(self._block)
                        balance, self.is_open = balance_in(data, self._block, channel), True
                        return balance, True
                    stayed = False
                balance, self.is_open = await self._reselect_and_read(), True
                return balance, False
            except (LineDownError, *LOST_REPLY) as error:
                if channel.now() >= give_up_at or channel.station.detached:
                    raise
                if isinstance(error, LineDownError):
                    with anyio.move_on_after(_WAIT_FOR_LINE):
                        await channel.bus.wait_until_up()

    def _unknown(self, finding: str) -> OutcomeUnknownError:
        error = OutcomeUnknownError(
            f"the change leaves either {self._before} or {self._after} in block {self._block} of "
            f"card {self._uid}, which {finding}; read it at the next tap"
        )
        error.uid, error.block = self._uid, self._block
        error.before, error.after = self._before, self._after
        return self._channel.here(error, _COMMAND)
