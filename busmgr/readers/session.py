"""Working with one MIFARE Classic card, the same way on every model."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, TypeVar

import anyio

from busmgr.bus.station import Hold
from busmgr.cards import (
    BLOCK_SIZE,
    AccessBits,
    Card,
    Key,
    Layout,
    Uid,
    decode_value,
    encode_value,
    is_trailer,
    sector_of,
    trailer_of,
)
from busmgr.cards.value import VALUES
from busmgr.errors import (
    LOST_REPLY,
    AuthenticationError,
    BusmgrError,
    LineDownError,
    NoCardError,
    OutcomeUnknownError,
    ReaderError,
    ReplyTimeoutError,
)
from busmgr.readers import fields

if TYPE_CHECKING:
    from busmgr.readers.handle import Reader

T = TypeVar("T")

_block_data = fields.octets("data", BLOCK_SIZE)
_amount = fields.number("amount", range(2**31), 4)
# A balance in doubt is worth more effort than a plain read.
_READ_BACK_ROUNDS = 3


class MifareSession:
    """A card on a held reader. Sectors are authenticated as needed, always on the same card."""

    def __init__(
        self, reader: "Reader", hold: Hold, card: Card, key: Key, layout: Layout | None
    ) -> None:
        self.card = card
        self.layout = layout or card.layout
        """The card's size, or None if it does not say. Then the card itself refuses bad blocks."""
        self._reader = reader
        self._steps = reader._steps
        self._hold = hold
        self._default_key = key
        self._sector_keys: dict[int, Key] = {}
        self._selected = True
        self._open_sector: int | None = None
        self._lock = anyio.Lock()

    @property
    def uid(self) -> Uid:
        return self.card.uid

    def use_key(self, key: Key, *, sector: int | None = None) -> None:
        """From now on open one sector, or all that have no key of their own, with this key."""
        fields.require_key(key)
        if sector is None:
            self._default_key = key
        else:
            self._check_block(trailer_of(sector))
            self._sector_keys[sector] = key
        self._open_sector = None

    async def read(self, block: int) -> bytes:
        """Sixteen bytes. In a sector trailer the card shows unreadable keys as zeros."""
        self._check_block(block)
        async with self._turn():
            return await self._read(block)

    async def write(self, block: int, data: bytes) -> None:
        self._check_data_block(block)
        data = _block_data(data)
        async with self._turn():
            await self._repeatably(block, lambda: self._steps.write(block, data))

    async def value(self, block: int) -> int:
        self._check_data_block(block)
        async with self._turn():
            return await self._value(block)

    async def set_value(self, block: int, value: int) -> None:
        """Format a block as a value block."""
        self._check_data_block(block)
        await self.write(block, encode_value(value, block))

    async def increment(self, block: int, amount: int) -> int:
        """Add to a value block exactly once, and return the new balance. See `decrement`."""
        _amount(amount)
        return await self._add(block, amount)

    async def decrement(self, block: int, amount: int) -> int:
        """Subtract from a value block exactly once, and return the new balance.

        After a lost reply the card is read back to learn what happened. `OutcomeUnknownError`
        means that the card or the reader went away first; any other error, that nothing changed.
        A card lets its balance go below zero.
        """
        _amount(amount)
        return await self._add(block, -amount)

    async def access_bits(self, sector: int) -> AccessBits:
        return AccessBits.from_bytes((await self.read(trailer_of(sector)))[6:9])

    async def change_keys(
        self, sector: int, key_a: Key, key_b: Key, access: AccessBits | bytes | None = None
    ) -> None:
        """Rewrite a sector's trailer, keeping its access bits unless new ones are given.

        The session goes on with the new key. After `OutcomeUnknownError`, try both old and new.
        """
        block = trailer_of(sector)
        self._check_block(block)
        new_keys = {"A": fields.key(key_a), "B": fields.key(key_b)}
        if access is not None and not isinstance(access, AccessBits):
            access = AccessBits.from_bytes(access)
        async with self._turn():
            old = await self._read(block)
            bits = bytes(access or AccessBits.from_bytes(old[6:9]))
            trailer = new_keys["A"] + bits + old[9:10] + new_keys["B"]
            await self._step(block, lambda: self._steps.write(block, trailer))
            kind = self._key_for(sector).kind
            self.use_key(Key(new_keys[kind], kind), sector=sector)

    async def _add(self, block: int, amount: int) -> int:
        self._check_data_block(block)
        async with self._turn():
            before = await self._value(block)
            if before + amount not in VALUES:
                raise self._error(ReaderError(f"block {block} would overflow from {before}"))
            attempts = 0
            while True:
                failure = await self._try_to_add(block, amount)
                if await self._was_added(block, before, amount, failure):
                    return before + amount
                # The card has been selected afresh and read, so nothing of that try is pending.
                attempts += 1
                if isinstance(failure, ReaderError):
                    raise failure
                if not self._reader._station.count_retry(attempts):
                    problem = f"block {block} still holds {before}: the change keeps getting lost"
                    raise self._error(ReplyTimeoutError(problem)) from failure

    async def _try_to_add(self, block: int, amount: int) -> BusmgrError | None:
        try:
            await self._step(block, lambda: self._steps.add(block, amount))
        except BusmgrError as error:
            # Even a refusal settles nothing: the card may have committed, then left the field.
            return error
        return None

    async def _was_added(
        self, block: int, before: int, amount: int, failure: BusmgrError | None
    ) -> bool:
        try:
            balance = await self._read_back(block, _READ_BACK_ROUNDS if failure else 1)
        except BusmgrError as error:
            if failure is None:
                return True
            unknown = OutcomeUnknownError(
                f"block {block} of card {self.uid} holds either {before} or {before + amount}, "
                f"and cannot be read back; read it at the next tap ({error.args[0]})"
            )
            raise self._error(unknown) from error
        if balance == before + amount:
            return True
        if balance == before and failure is not None:
            return False
        problem = f"block {block} of card {self.uid} holds {balance}, not {before + amount}"
        raise self._error(OutcomeUnknownError(problem)) from failure

    async def _read_back(self, block: int, rounds: int) -> int:
        for _ in range(rounds - 1):
            try:
                return await self._value(block)
            except LineDownError:
                with anyio.move_on_after(0.5):
                    await self._reader.bus.wait_until_up()
            except LOST_REPLY:
                continue
        return await self._value(block)

    async def _value(self, block: int) -> int:
        data = await self._read(block)
        try:
            return decode_value(data)
        except ValueError:
            problem = f"block {block} is not a value block; format it with set_value()"
            raise self._error(ReaderError(problem)) from None

    async def _read(self, block: int) -> bytes:
        return await self._repeatably(block, lambda: self._steps.read(block))

    async def _repeatably(self, block: int, action: Callable[[], Awaitable[T]]) -> T:
        """Do something harmless to repeat, starting again from select after a failure."""
        attempts = 0
        while True:
            fresh = not self._selected
            try:
                return await self._step(block, action)
            except ReaderError:
                # The card may merely have lost its state; believe a refusal after a fresh select.
                if fresh:
                    raise
            except LOST_REPLY:
                attempts += 1
                if not self._reader._station.count_retry(attempts):
                    raise

    async def _step(self, block: int, action: Callable[[], Awaitable[T]]) -> T:
        """Select and authenticate if need be, then act. Any failure forgets the card's state."""
        sector = sector_of(block)
        selected, open_sector = self._selected, self._open_sector
        self._selected, self._open_sector = False, None
        if not selected:
            await self._reader._select(self.uid)
        if open_sector != sector:
            await self._authenticate(block, sector)
        result = await action()
        self._selected, self._open_sector = True, sector
        return result

    async def _authenticate(self, block: int, sector: int) -> None:
        key = self._key_for(sector)
        try:
            await self._steps.authenticate(self.card, block, key)
        except (AuthenticationError, NoCardError) as error:
            if isinstance(error, NoCardError):
                # A card meets a wrong key with silence, so see whether it has really gone.
                await self._reader._select(self.uid)
            rejected = AuthenticationError(
                f"card {self.uid} rejected key {key.kind} for sector {sector}; check the key, "
                "its kind, and that this is a MIFARE Classic card with such a sector",
                error.status,
            )
            raise self._error(rejected, error.command) from None

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Make the calls of any task count as the session's, one operation at a time."""
        async with self._lock:
            if self._hold.released:
                raise RuntimeError("this session has ended; use it inside its `async with` block")
            with self._hold:
                yield

    def _key_for(self, sector: int) -> Key:
        return self._sector_keys.get(sector, self._default_key)

    def _check_block(self, block: int) -> None:
        sector_of(block)
        if self.layout is not None and block not in self.layout.blocks:
            last = self.layout.blocks[-1]
            raise ValueError(f"block {block} is past the end of this card, whose last is {last}")

    def _check_data_block(self, block: int) -> None:
        self._check_block(block)
        if block == 0:
            raise ValueError("block 0 holds the UID and the maker's data, and is read-only")
        if is_trailer(block):
            raise ValueError(f"block {block} is a sector trailer; use change_keys()")

    def _error(self, error: BusmgrError, command: str | None = None) -> BusmgrError:
        return self._reader._here(error, command or "MIFARE session")
