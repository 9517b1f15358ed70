"""Driving an ACG Dual: its card steps, and what differs between binary and ASCII mode."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from busmgr.bus.health import LATEST_REPLY
from busmgr.cards import BLOCK_SIZE, AccessBits, Card, Key, Uid, blocks_of, is_trailer, sector_of
from busmgr.cards.layout import ACCESS, KEY_A, KEY_B
from busmgr.errors import (
    LOST_REPLY,
    AuthenticationError,
    CorruptReplyError,
    LineDownError,
    NoCardError,
    OutcomeUnknownError,
    RadioError,
    ReaderError,
)
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import frames
from busmgr.readers.acg.device import DeviceDriver
from busmgr.readers.acg.dialogues import TagList, slot_time
from busmgr.readers.acg.exchange import Ask
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.registers import Register
from busmgr.readers.acg.sender import Identity
from busmgr.readers.acg.status import Status
from busmgr.readers.acg.tags import AIR_SPEEDS, Activation
from busmgr.readers.channel import Channel

air_speed = fields.choice("kbaud", AIR_SPEEDS)

_MOST_CHANGES = 3
_BELIEF_LASTS = 2.0
_LONGEST_SLOT = 0.06
_PREPARE = 0x10
_LOCK_PAGE, _ONE_TIME_PAGE = 2, 3
_RFID_M1_SEQUENCE_BYTES = range(0x80, 0x100, 0x10)


def login_sector(block: int) -> int:
    """The reader counts a 4K card's large sectors as four each."""
    return blocks_of(sector_of(block))[0] // 4


def _page_holds(page: int, shown: bytes, data: bytes) -> bool:
    """Lock and one-time bits can only be set, and the lock page begins with two fixed bytes."""
    if not shown or page not in (_LOCK_PAGE, _ONE_TIME_PAGE):
        return shown == data
    start = 2 if page == _LOCK_PAGE else 0
    return not int.from_bytes(data[start:]) & ~int.from_bytes(shown[start:])


class AcgDriver(DeviceDriver):
    """Every select begins with a field reset, so a resting card needs no halt."""

    features = frozenset({"mifare", "ultralight", "desfire"})

    _authenticated: Card
    _believed: Card | None = None
    _believed_until = 0.0

    async def scan(self) -> Card:
        """A card that is new here is asked for again: one reply may be damaged, or another's."""
        try:
            card, named_twice = await self._any_card(self.settings.select)
        except ReaderError:
            self._believed = None
            raise
        is_recent = self.channel.is_polled or self.channel.now() < self._believed_until
        if not (is_recent and card.could_be(self._believed)):
            self._believed = None
            card = await self._ask_again(card, agreed=int(named_twice))
        self._believed, self._believed_until = card, self.channel.now() + _BELIEF_LASTS
        return card

    async def select(self, uid: Uid | None) -> Card:
        card = await self.scan()
        return card if uid is None or uid == card.uid else await self.select_one(uid)

    async def select_one(self, uid: Uid) -> Card:
        """Pick one card out of several."""
        return self._same_card(uid, await self.call(c.SELECT_TAG, uid))

    async def list_tags(self) -> list[Card]:
        return await self.converse(TagList(self.link))

    async def high_speed_select(self, kbaud: int, uid: Uid | None) -> Activation:
        speed = air_speed(kbaud)[0]
        if uid is None:
            return await self.call(c.HIGH_SPEED_SELECT, speed)
        prepare = c.PREPARE_HIGH_SPEED, bytes([_PREPARE | speed])
        found = await self.converse(Ask(self.link, c.HIGH_SPEED_SELECT_TAG, uid, prepare))
        self._same_card(uid, found.card)
        return found

    async def activate(self, uid: Uid, kbaud: int) -> None:
        async def look() -> Card:
            try:
                card = (await self.high_speed_select(kbaud, None)).card
            except ReaderError as error:
                if isinstance(error, NoCardError):
                    raise
            else:
                if card.uid == uid:
                    return card
            return (await self.high_speed_select(kbaud, uid)).card  # it is one of several

        try:
            active = await self.search.find(look)
        except ReaderError as error:
            error.args = (f"card {uid} may not be an ISO 14443-4 card: {error.args[0]}",)
            raise
        if active is None:
            problem = NoCardError(f"card {uid} has left, or is not an ISO 14443-4 card")
            raise self.channel.here(problem, c.HIGH_SPEED_SELECT.name)

    async def authenticate(self, card: Card, block: int, key: Key) -> None:
        self._authenticated = card
        await self.call(c.LOGIN, login_sector(block), key.kind, key)

    async def read(self, block: int) -> bytes:
        return await self.call(c.READ_MIFARE, block)

    async def write(self, block: int, data: bytes) -> None:
        try:
            await self.write_block(block, data)
        except ReaderError as error:
            # The reader compares what it reads back, and a card never shows its key A.
            maybe_written = is_trailer(block) and error.status in (Status.FAILURE, Status.NO_TAG)
            if not (maybe_written and await self._trailer_is(block, data)):
                raise

    async def write_block(self, block: int, data: bytes) -> None:
        c.WRITE.encode((block, data))
        changes_keys = len(data) == BLOCK_SIZE and is_trailer(block)
        await self.call(c.WRITE.once() if changes_keys else c.checked_write(len(data)), block, data)

    async def add(self, block: int, amount: int) -> None:
        await self.call(c.DECREMENT if amount < 0 else c.INCREMENT, block, abs(amount))

    async def read_pages(self, page: int) -> bytes:
        return await self.read(page)

    async def write_page(self, page: int, data: bytes) -> None:
        # The tag keeps four bytes of the sixteen, but the reader compares them all.
        following = (await self.read(page))[len(data) :]
        try:
            shown = await self.call(c.WRITE.once(), page, data + following)
        except ReaderError as error:
            if error.status != Status.FAILURE:
                raise
            try:
                shown = await self.read(page)
            except ReaderError:
                raise error from None  # a tag that refuses a write also drops out
            except (LineDownError, *LOST_REPLY):
                shown = b""
        if not _page_holds(page, shown[: len(data)], data):
            problem = OutcomeUnknownError(
                f"page {page} did not read back as written; a password or a lock page may not"
            )
            raise self.channel.here(problem, c.WRITE.name)

    async def _ask_again(self, card: Card, agreed: int) -> Card:
        """The more often a card has come amid strange frames, the more often it must be named."""
        changes = 0
        while agreed <= 2 * self.link.doubts.count(card):
            previous = card
            card, _ = await self._any_card(lambda: self.call(c.CHECKED_SELECT))
            if card.could_be(previous):
                agreed += 1
            elif (changes := changes + 1) < _MOST_CHANGES:
                agreed = 0
            else:
                problem = "each select names another card; check the wiring for noise"
                raise self.channel.here(CorruptReplyError(problem), c.SELECT.name)
        return card

    async def _any_card(self, select: Callable[[], Awaitable[Card]]) -> tuple[Card, bool]:
        """A card, and whether a collision has made the reader list it as well as select it."""
        try:
            try:
                return await select(), False
            except ReaderError as error:
                if error.status != Status.COLLISION or not (cards := await self.list_tags()):
                    raise
            # A phone's UID would be out of date by the time that it was asked for.
            chosen = max(cards, key=lambda card: (not card.is_random, card.uid))
            return await self.select_one(chosen.uid), True
        except ReaderError as error:
            if error.status not in (Status.COLLISION, Status.FAILURE):
                raise
            garbled = RadioError("the card's answer was garbled; hold it closer", error.status)
            raise self.channel.here(garbled, c.SELECT.name) from None

    def _same_card(self, wanted: Uid, found: Card) -> Card:
        if found.uid != wanted:
            problem = NoCardError(f"found card {found.uid} instead of {wanted}")
            raise self.channel.here(problem, c.SELECT_TAG.name)
        return found

    async def _trailer_is(self, block: int, trailer: bytes) -> bool:
        try:
            if not await self._opens(block, Key(trailer[KEY_A])):
                return False
            shown = await self.read(block)
            if shown[ACCESS] != trailer[ACCESS]:
                return False
            if AccessBits.from_bytes(shown[6:9]).trailer_rights.read_key_b:
                return shown[KEY_B] == trailer[KEY_B]
            return await self._opens(block, Key(trailer[KEY_B], "B"))
        except (ReaderError, LineDownError, *LOST_REPLY) as error:
            unknown = OutcomeUnknownError(
                f"the trailer in block {block} cannot be checked; try both old and new keys"
            )
            raise self.channel.here(unknown, c.WRITE.name) from error

    async def _opens(self, block: int, key: Key) -> bool:
        card = self._authenticated
        await self.search.select(card.uid)
        try:
            await self.authenticate(card, block, key)
        except (AuthenticationError, NoCardError):
            await self.search.select(card.uid)  # a card that has left is not one that refuses
            return False
        return True


class BinaryDriver(AcgDriver):
    def __init__(self, channel: Channel, fast_poll: bool = False) -> None:
        link = Link(channel.address or frames.BROADCAST, channel.now, self._expects_strays)
        super().__init__(channel, link, fast_poll)

    async def initialise(self) -> None:
        await super().initialise()
        self.link.identity = await self._identify()

    def conflicts(self, address: int) -> Mapping[str, str]:
        if address not in _RFID_M1_SEQUENCE_BYTES:
            return {}
        return {
            "rfid-m1": f"an ACG with station ID 0x{address:02X} can take an RFID-M1's frames for "
            "its own; give it an ID other than 0x80, 0x90 … 0xF0"
        }

    async def _identify(self) -> Identity:
        station, speed = self.channel.station.address.number, self.channel.bus.baudrate
        if station is None:
            station = await self.run(c.GET_ID.slower(slot_time(frames.BROADCAST, speed)))
            await self.greet(Link(station))  # any stray byte can pass for an ID
        wait, stored = slot_time(station, speed), Register.STATION_ID
        if wait > _LONGEST_SLOT and await self.settings.try_to_read(stored) == station:
            # The same answer, without the wait for the station's time slot.
            return Identity(station, replace(c.READ_REGISTER, names_station=True), bytes([stored]))
        return Identity(station, replace(c.GET_ID.slower(wait), names_station=True))

    def _expects_strays(self) -> bool:
        channel = self.channel
        if self.link.doubts.count():
            return True
        if channel.now() >= channel.line.scheduler.anonymous_loss_at + LATEST_REPLY:
            return False
        neighbours = channel.line.neighbours(channel.station)
        return any(other.address.protocol == channel.model.protocol for other in neighbours)


class AsciiDriver(AcgDriver):
    def __init__(self, channel: Channel, fast_poll: bool = False) -> None:
        super().__init__(channel, Link(None, channel.now), fast_poll)
