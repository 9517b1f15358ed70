"""Driving an ACG Dual: its card steps, and what differs between binary and ASCII mode."""

import math
from abc import abstractmethod
from collections.abc import Mapping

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
    ReaderError,
)
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import frames
from busmgr.readers.acg.device import DeviceDriver
from busmgr.readers.acg.dialogues import TagList
from busmgr.readers.acg.exchange import Ask
from busmgr.readers.acg.link import Link, Sharing
from busmgr.readers.acg.status import Status
from busmgr.readers.acg.tags import AIR_SPEEDS, Activation
from busmgr.readers.channel import Channel

air_speed = fields.choice("kbaud", AIR_SPEEDS)

_SECOND_LOOKS = 3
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

    @abstractmethod
    def _trusts_one_reply(self) -> bool:
        """Whether a UID can be believed without asking for it again."""

    async def scan(self) -> Card:
        """A card that is new here is asked for again, if the reply could have misled."""
        previous, self._believed = self._believed, None
        for _ in range(1 + _SECOND_LOOKS):
            card = await self._any_card()
            if card.could_be(previous) or self._trusts_one_reply():
                self._believed = card
                return card
            previous = card
        problem = CorruptReplyError("each select names another card; check the wiring for noise")
        raise self.channel.here(problem, c.SELECT.name)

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

    async def _any_card(self) -> Card:
        try:
            return await self.call(c.SELECT)
        except ReaderError as error:
            if error.status != Status.COLLISION or not (cards := await self.list_tags()):
                raise
        return await self.select_one(max(card.uid for card in cards))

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
    def __init__(self, channel: Channel) -> None:
        super().__init__(channel, Link(channel.address or frames.BROADCAST, self._sharing))

    def conflicts(self, address: int) -> Mapping[str, str]:
        if address not in _RFID_M1_SEQUENCE_BYTES:
            return {}
        return {
            "rfid-m1": f"an ACG with station ID 0x{address:02X} can take an RFID-M1's frames for "
            "its own; give it an ID other than 0x80, 0x90 … 0xF0"
        }

    def _sharing(self) -> Sharing:
        line, station = self.channel.line, self.channel.station
        protocols = (other.address.protocol for other in line.neighbours(station))
        if station.address.protocol not in protocols:
            return Sharing.ALONE
        owed = self.channel.now() < line.scheduler.anonymous_loss_at + LATEST_REPLY
        return Sharing.OWED_A_REPLY if owed else Sharing.SHARED

    def _trusts_one_reply(self) -> bool:
        # After a loss even a lone handle may hear from a reader whose own handle has gone.
        spotless = self.channel.line.scheduler.anonymous_loss_at == -math.inf
        return spotless and self.channel.is_alone


class AsciiDriver(AcgDriver):
    def __init__(self, channel: Channel) -> None:
        super().__init__(channel, Link(None))

    def _trusts_one_reply(self) -> bool:
        return False  # a line has no checksum
