"""Working on a MIFARE Classic card with a list of keys that may or may not fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import anyio

from busmgr.cards import (
    BLOCK_SIZE,
    AccessBits,
    Card,
    Key,
    KeyKind,
    Layout,
    Uid,
    blocks_of,
    is_trailer,
    sector_of,
    trailer_of,
)
from busmgr.cards.layout import ACCESS, KEY_B
from busmgr.commissioning import Progress, quietly
from busmgr.errors import AuthenticationError, NoCardError, ReaderError
from busmgr.readers import MifareSession, Reader

_KINDS: tuple[KeyKind, ...] = ("A", "B")
_LOOK_EVERY = 0.1


async def await_card(
    reader: Reader, uid: Uid | None, seconds: float, progress: Progress = quietly
) -> None:
    """Return when the card is there or the time is up. Opening a session then says which."""
    started = anyio.current_time()
    while (waited := anyio.current_time() - started) < seconds:
        card = await reader.poll()
        if card is not None and uid in (None, card.uid):
            return
        progress("waiting for a card", int(waited), max(1, int(seconds)))
        await anyio.sleep(_LOOK_EVERY)


@dataclass
class Sector:
    """What is known of one sector."""

    number: int
    keys: dict[KeyKind, Key | None] = field(default_factory=dict)
    """None for a kind that no listed key fits."""
    trailer: bytes | None = field(default=None, repr=False)
    """As the card shows it."""
    blocks: dict[int, bytes] = field(default_factory=dict, repr=False)
    """The data blocks that have been read."""

    @property
    def access_bytes(self) -> bytes | None:
        return None if self.trailer is None else self.trailer[ACCESS]

    @property
    def access(self) -> AccessBits | None:
        return None if self.trailer is None else AccessBits.from_bytes(self.trailer[6:9])

    @property
    def whole(self) -> bool:
        return len(self.blocks) == len(blocks_of(self.number)) - 1

    def allowed(self, block: int, right: str) -> str:
        """The kinds of key that may do this to a data block."""
        if (access := self.access) is None:
            return ""
        kinds: str = getattr(access.data_rights(block), right)
        return kinds.replace("B", "") if access.trailer_rights.read_key_b else kinds

    def secret(self, kind: KeyKind) -> bytes | None:
        access = self.access
        if kind == "B" and self.trailer and access and access.trailer_rights.read_key_b:
            return self.trailer[KEY_B]
        key = self.keys.get(kind)
        return None if key is None else bytes(key)

    def image(self) -> bytes:
        """Its part of a raw dump, keys included, with zeros for all that is unknown."""
        data = (self.blocks.get(block, bytes(BLOCK_SIZE)) for block in blocks_of(self.number)[:-1])
        key_a, key_b = (self.secret(kind) or bytes(6) for kind in _KINDS)
        return b"".join(data) + key_a + (self.access_bytes or bytes(4)) + key_b


class KeyedCard:
    """Finds the key that an operation needs before it begins, so that it is tried only once."""

    def __init__(
        self, session: MifareSession, keys: Sequence[Key], progress: Progress = quietly
    ) -> None:
        self.session = session
        self._secrets = [bytes(key) for key in keys]
        self._progress = progress
        self._sectors: dict[int, Sector] = {}

    @property
    def card(self) -> Card:
        return self.session.card

    async def unlock(self, block: int, *rights: str) -> Sector:
        """Have the session use a key that has all these of `DataRights` to a block."""
        sector = await self._open(sector_of(block))
        if sector.trailer is None:
            raise AuthenticationError(
                f"no key opens sector {sector.number} of card {self.card.uid} "
                f"({len(self._secrets)} tried); list the right one in --keys or BUSMGR_KEYS"
            )
        if is_trailer(block):
            return sector
        kinds = [k for k in _KINDS if all(k in sector.allowed(block, right) for right in rights)]
        for kind in kinds:
            if key := await self._key(sector, kind):
                self.session.use_key(key, sector=sector.number)
                return sector
        doing = f"{' and '.join(rights)} block {block}"
        if kinds:
            raise AuthenticationError(f"only key {kinds[0]} may {doing}, and it is not listed")
        raise ReaderError(f"the access bits of sector {sector.number} let no key {doing}")

    async def read(self, block: int) -> bytes:
        """A data block."""
        await self.unlock(block, "read")
        return await self.session.read(block)

    async def write(self, block: int, data: bytes) -> None:
        """Write a data block, and read it back."""
        await self.unlock(block, "read", "write")
        await self.session.write(block, data)
        if await self.session.read(block) != data:
            raise ReaderError(f"block {block} was written, but reads back as something else")

    async def dump(self, layout: Layout | None = None) -> list[Sector]:
        """Every sector, as far as the keys open it."""
        numbers = (layout or await self._measure()).sectors
        sectors = []
        for number in numbers:
            self._progress("reading sectors", number, len(numbers))
            sectors.append(await self._read_sector(number))
        return sectors

    async def _measure(self) -> Layout:
        """Not every reader passes a card's size on, but block 0 usually repeats its SAK."""
        announced, uid = self.session.layout, self.card.uid
        makers = (await self._read_sector(0)).blocks.get(0, bytes(BLOCK_SIZE))
        stated = Card(uid, sak=makers[len(uid) + (len(uid) == 4)] & 0x7F).layout
        if announced not in (None, Layout.CLASSIC_1K):
            return announced
        if stated is Layout.MINI and not await self._reaches_past(stated):
            return stated
        large = announced is None and (
            stated is Layout.CLASSIC_4K or await self._reaches_past(Layout.CLASSIC_1K)
        )
        return Layout.CLASSIC_4K if large else Layout.CLASSIC_1K

    async def _reaches_past(self, layout: Layout) -> bool:
        return (await self._open(len(layout.sectors))).trailer is not None

    async def _read_sector(self, number: int) -> Sector:
        sector = await self._open(number)
        if sector.trailer is not None and not sector.whole:
            if sector.secret("B") is None:
                await self._key(sector, "B")
            await self._read_blocks(sector)
        return sector

    async def _read_blocks(self, sector: Sector) -> None:
        in_use = None
        for block in blocks_of(sector.number)[:-1]:
            fitting = (sector.keys.get(k) for k in _KINDS if k in sector.allowed(block, "read"))
            if key := next(filter(None, fitting), None):
                if key != in_use:
                    self.session.use_key(in_use := key, sector=sector.number)
                sector.blocks[block] = await self.session.read(block)

    async def _open(self, number: int) -> Sector:
        sector = self._sectors.setdefault(number, Sector(number))
        for kind in _KINDS:
            if sector.trailer is None:
                await self._key(sector, kind)
        return sector

    async def _key(self, sector: Sector, kind: KeyKind) -> Key | None:
        if kind not in sector.keys:
            sector.keys[kind] = await self._try_each(sector, kind)
        return sector.keys[kind]

    async def _try_each(self, sector: Sector, kind: KeyKind) -> Key | None:
        """Any key that is good for something can read the access bits, so that is the test."""
        for done, secret in enumerate(self._secrets):
            if done:
                doing = f"sector {sector.number}: trying keys as {kind}"
                self._progress(doing, done, len(self._secrets))
            self.session.use_key(key := Key(secret, kind), sector=sector.number)
            try:
                trailer = await self.session.read(trailer_of(sector.number))
            except NoCardError:
                # Some readers report a card's refusal this way. If it has gone, this raises too.
                await self.session.require_card()
                continue
            except ReaderError:
                continue
            sector.trailer = sector.trailer or trailer
            self._secrets.insert(0, self._secrets.pop(done))  # cards tend to reuse their keys
            return key
        return None
