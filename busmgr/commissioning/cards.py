"""Working on a MIFARE Classic card with a list of keys that may or may not fit."""

from collections.abc import Awaitable, Callable, Sequence

import anyio

from busmgr._secrecy import HidesLocals, hides_locals
from busmgr.cards import (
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
from busmgr.cards.dump import KEY_PARTS
from busmgr.commissioning import Progress, quietly
from busmgr.commissioning.key_search import KeySearch, Place
from busmgr.commissioning.keys import KeyList
from busmgr.commissioning.sector import Sector
from busmgr.errors import AuthenticationError, NoCardError, RadioError, ReaderError
from busmgr.readers import MifareSession

_LOOK_EVERY = 0.1
# This much of a list is tried in every sector before any one sector gets the rest.
_LIKELY = 8
_WORTH_A_REMARK = 10.0


async def await_card(
    poll: Callable[[], Awaitable[Card | None]],
    uid: Uid | None,
    seconds: float,
    progress: Progress = quietly,
) -> Card | None:
    """The card, or None when the time is up. It may still be there, hidden by another."""
    started = anyio.current_time()
    while (card := await poll()) is None or uid not in (None, card.uid):
        if (waited := anyio.current_time() - started) >= seconds:
            return None
        progress("waiting for a card", int(waited), max(1, int(seconds)))
        await anyio.sleep(_LOOK_EVERY)
    return card


class KeyedCard(HidesLocals):
    """Finds the key that an operation needs before it begins, so that it is tried only once.

    It works out the card's size itself, so its session should be opened for the largest.
    """

    def __init__(
        self,
        session: MifareSession,
        keys: KeyList,
        size: Layout | None = None,
        progress: Progress = quietly,
        remark: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.session = session
        self.card = session.card
        self.search = KeySearch(keys)
        self._known_size = size or Card(self.card.uid, sak=self.card.sak).layout
        self.layout = self._known_size or self.card.layout or Layout.CLASSIC_1K
        self.size_is_assumed = self._known_size is None
        """Whether `layout` rests on no more than an ATQA, which may be another card's."""
        self._progress = progress
        self._remark = remark
        self._has_remarked = False
        self._sectors = [Sector(number) for number in Layout.CLASSIC_4K.sectors]

    @property
    def sectors(self) -> list[Sector]:
        """What is known so far, also after `dump` has been cut short."""
        return self._sectors[: len(self.layout.sectors)]

    async def unlock(self, block: int, *rights: str) -> Sector:
        """Have the session use a key that has all these of `DataRights` to a block."""
        sector = await self._open(block)
        if is_trailer(block):
            return sector
        kinds = [k for k in KEY_PARTS if all(k in sector.allowed(block, r) for r in rights)]
        if key := await self._any_key(sector, kinds):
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

    @hides_locals
    async def dump(self) -> list[Sector]:
        """Every sector, as far as the keys open it. Those that likely keys open come first."""
        await self._sweep(1)
        await self._sweep(_LIKELY)
        while places := self._unsearched():
            await self._search_whole_list(places)
            await self._sweep(_LIKELY)
        return self.sectors

    @property
    def doubt(self) -> str:
        """What to add when no key opens anything: it may not be the keys' fault."""
        if len(self.card.uid) == 4 or self.card.type is not None or self.search.found:
            return ""
        return "; but it may be no MIFARE Classic: Ultralight, NTAG and DESFire look much the same"

    # Its size

    async def _measure(self, depth: int) -> None:
        """Not every reader passes the SAK on, but block 0 usually repeats it."""
        if self._known_size is not None:
            return
        await self._read_sector(first := self._sectors[0], depth)
        uid, makers = self.card.uid, first.blocks.get(0)
        stated = Card(uid, sak=makers[len(uid) + (len(uid) == 4)] & 0x7F).layout if makers else None
        if await self._reaches_past(Layout.CLASSIC_1K, depth):
            self.layout = stated = Layout.CLASSIC_4K
        elif stated is Layout.MINI and await self._reaches_past(stated, depth):
            self.layout, stated = Layout.CLASSIC_1K, None
        elif self.card.layout is Layout.CLASSIC_4K:
            self.layout = Layout.CLASSIC_4K
        else:
            self.layout = stated or Layout.CLASSIC_1K
        self.size_is_assumed = self.layout is not stated

    async def _reaches_past(self, layout: Layout, depth: int) -> bool:
        return await self._opens(self._sectors[len(layout.sectors)], depth)

    def _require_block(self, block: int) -> None:
        if block not in self.layout.blocks:
            problem = f"block {block} is past the end of this card, whose last is"
            problem += f" {self.layout.blocks[-1]}"
            if self.size_is_assumed:
                problem += " by what it announces; take any second card away"
            raise ValueError(problem)

    # Reading

    async def _sweep(self, depth: int) -> None:
        """Try the likely keys in every sector, until no new one turns up."""
        found = None
        while found != self.search.found:
            found = self.search.found
            await self._measure(depth)
            for sector in self.sectors:
                self._progress("reading sectors", sector.number, len(self.sectors))
                await self._read_sector(sector, depth)

    async def _read_sector(self, sector: Sector, depth: int) -> None:
        for kind in KEY_PARTS:
            if sector.secret(kind) is None:
                await self._key(sector, kind, depth)
            unread = (b for b in blocks_of(sector.number)[:-1] if b not in sector.blocks)
            readable = [block for block in unread if kind in sector.allowed(block, "read")]
            if readable and (key := sector.keys.get(kind)):
                self.session.use_key(key, sector=sector.number)
                for block in readable:
                    sector.blocks[block] = await self.session.read(block)

    # Finding keys

    async def _open(self, block: int) -> Sector:
        sector = self._sectors[sector_of(block)]
        if self._known_size is not None:
            self._require_block(block)
        elif block not in Layout.MINI.blocks and not await self._opens(sector, _LIKELY):
            await self._measure(_LIKELY)
            if self.card.layout is not None or not self.size_is_assumed:
                self._require_block(block)
        if not await self._any_key(sector, list(KEY_PARTS)):
            raise AuthenticationError(
                f"no key opens sector {sector.number} of card {self.card.uid} "
                f"({len(self.search.keys.secrets)} tried); list the right one in --keys or "
                f"BUSMGR_KEYS{self.doubt}"
            )
        return sector

    async def _opens(self, sector: Sector, depth: int) -> bool:
        for kind in KEY_PARTS:
            if sector.trailer is None:
                await self._key(sector, kind, depth)
        return sector.trailer is not None

    async def _any_key(self, sector: Sector, kinds: Sequence[KeyKind]) -> Key | None:
        for kind in sorted(kinds, key=lambda kind: not sector.keys.get(kind)):
            if key := await self._key(sector, kind, _LIKELY):
                return key
        for done, kind in enumerate(kinds):
            await self._search_whole_list([(sector.number, each) for each in kinds[done:]])
            if key := sector.keys[kind]:
                return key
        return None

    def _unsearched(self) -> list[Place]:
        """Sectors that are not open come before those that only lack their other key."""
        sectors = sorted(self.sectors, key=lambda each: (each.trailer is not None, each.whole))
        return [
            (sector.number, kind)
            for sector in sectors
            for kind in KEY_PARTS
            if kind not in sector.keys and sector.secret(kind) is None
        ]

    async def _search_whole_list(self, places: Sequence[Place]) -> None:
        """Settle the first place. The others are still to come, and count in the time left."""
        (number, kind), total = places[0], len(self.search.keys.secrets)
        seconds = self.search.seconds_left(places)
        if seconds > _WORTH_A_REMARK and not self._has_remarked:
            self._has_remarked, sectors = True, sorted({sector for sector, _ in places})
            which = f"sector{'s' * (len(sectors) > 1)} {', '.join(map(str, sectors))}"
            self._remark(f"Searching {total} keys for {which} takes up to {_duration(seconds)}.")
        while kind not in self._sectors[number].keys:
            left, done = _duration(self.search.seconds_left(places)), self.search.passed[places[0]]
            self._progress(f"sector {number}, key {kind}: up to {left} left", done, total)
            await self._key(self._sectors[number], kind, done + 1)

    async def _key(self, sector: Sector, kind: KeyKind, depth: int) -> Key | None:
        """Try what is left of the first `depth` keys. Once all have failed, that is noted."""
        search, place = self.search, (sector.number, kind)
        while not sector.keys.get(kind) and (secret := search.next_key(place, depth)):
            began = anyio.current_time()
            if trailer := await self._trailer(sector.number, key := Key(secret, kind)):
                sector.keys[kind], sector.trailer = key, sector.trailer or trailer
                search.fitted(secret)
            else:
                search.failed(place, secret, anyio.current_time() - began)
        if search.left(place) <= 0:
            sector.keys.setdefault(kind, None)
        return sector.keys.get(kind)

    async def _trailer(self, sector: int, key: Key) -> bytes | None:
        """Any key that is good for something can read the access bits, so that is the test."""
        self.session.use_key(key, sector=sector)
        for _ in range(2):
            try:
                return await self.session.read(trailer_of(sector))
            except RadioError:
                continue  # a garbled answer says nothing about the key
            except NoCardError:
                # Some readers report a card's refusal this way. If it has gone, this raises too.
                await self.session.require_card()
                break
            except ReaderError:
                break
        return None


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
