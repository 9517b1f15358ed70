"""Working with one MIFARE Classic card, the same way on every model."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from busmgr.bus.holds import Hold
from busmgr.cards import (
    BLOCK_SIZE,
    AccessBits,
    Card,
    Key,
    Layout,
    encode_value,
    is_trailer,
    sector_of,
    trailer_of,
)
from busmgr.cards.value import VALUES
from busmgr.errors import AuthenticationError, NoCardError
from busmgr.readers import fields
from busmgr.readers.polling import CardSearch
from busmgr.readers.sessions.purse import Purse, balance_in
from busmgr.readers.sessions.session import Session

T = TypeVar("T")

_block_data = fields.octets("data", BLOCK_SIZE)
_amount = fields.number("amount", range(2**31), 4)
_minimum = fields.number("minimum", VALUES, 4)


class MifareSession(Session):
    """A card on a held reader. Sectors are authenticated as needed, always on the same card."""

    _name = "MIFARE session"

    def __init__(
        self, search: CardSearch, hold: Hold, card: Card, key: Key, layout: Layout | None
    ) -> None:
        super().__init__(search, hold, card)
        self.layout = layout or card.layout
        """The card's size, or None if it does not say. Then the card itself refuses bad blocks."""
        self._layout_is_guessed = layout is None and card.sak is None
        self._default_key = key
        self._sector_keys: dict[int, Key] = {}
        self._open_sector: int | None = None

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
        """Sixteen bytes, to any block but 0 and the sector trailers."""
        self._check_data_block(block)
        data = _block_data(data)
        async with self._turn():
            await self._repeatably(self._in_sector(block, lambda: self._steps.write(block, data)))

    async def value(self, block: int) -> int:
        """The balance in a value block. Any other block raises `NotAValueBlockError`."""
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

    async def decrement(self, block: int, amount: int, *, minimum: int | None = None) -> int:
        """Subtract from a value block exactly once, and return the new balance.

        After a lost reply the card is read back to learn what happened. `OutcomeUnknownError`
        means that this could not settle it; any other error, that nothing changed. A card lets its
        balance go below zero, unless `minimum` makes that a `BalanceError`.
        """
        _amount(amount)
        if minimum is not None:
            _minimum(minimum)
        return await self._add(block, -amount, minimum)

    async def access_bits(self, sector: int) -> AccessBits:
        """Who may do what in a sector, from its trailer."""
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
            await self._on_card(self._in_sector(block, lambda: self._steps.write(block, trailer)))
            kind = self._key_for(sector).kind
            self.use_key(Key(new_keys[kind], kind), sector=sector)

    async def _add(self, block: int, amount: int, minimum: int | None = None) -> int:
        self._check_data_block(block)

        async def reselect_and_read() -> int:
            self._selected = False
            return await self._value(block)

        async with self._turn():
            purse = Purse(self._channel, self._steps, self.uid, block, reselect_and_read)
            before = await self._value(block)
            self._selected = False  # unless all goes well
            balance = await purse.add(before, amount, minimum)
            self._selected = purse.is_open
            return balance

    async def _value(self, block: int) -> int:
        return balance_in(await self._read(block), block, self._channel)

    async def _read(self, block: int) -> bytes:
        return await self._repeatably(self._in_sector(block, lambda: self._steps.read(block)))

    def _in_sector(
        self, block: int, action: Callable[[], Awaitable[T]]
    ) -> Callable[[], Awaitable[T]]:
        async def authenticate_and_act() -> T:
            if self._open_sector != (sector := sector_of(block)):
                await self._authenticate(block, sector)
                self._open_sector = sector
            return await action()

        return authenticate_and_act

    async def _select(self) -> None:
        self._open_sector = None
        await super()._select()

    async def _authenticate(self, block: int, sector: int) -> None:
        key = self._key_for(sector)
        try:
            await self._steps.authenticate(self.card, block, key)
        except (AuthenticationError, NoCardError) as error:
            if isinstance(error, NoCardError):
                # A card meets a wrong key with silence, so see whether it has really gone.
                await self._select()
            rejected = AuthenticationError(
                f"card {self.uid} rejected key {key.kind} for sector {sector}; check the key, "
                "its kind, and that this is a MIFARE Classic card with such a sector",
                error.status,
            )
            raise self._error(rejected, error.command) from None

    def _key_for(self, sector: int) -> Key:
        return self._sector_keys.get(sector, self._default_key)

    def _check_block(self, block: int) -> None:
        sector_of(block)
        if self.layout is not None and block not in self.layout.blocks:
            last = self.layout.blocks[-1]
            problem = f"block {block} is past the end of this card, whose last is {last}"
            if self._layout_is_guessed:
                problem += "; if it is larger, take any second card away, or give its layout"
            raise ValueError(problem)

    def _check_data_block(self, block: int) -> None:
        self._check_block(block)
        if block == 0:
            raise ValueError("block 0 holds the UID and the maker's data, and is read-only")
        if is_trailer(block):
            raise ValueError(f"block {block} is a sector trailer; use change_keys()")
