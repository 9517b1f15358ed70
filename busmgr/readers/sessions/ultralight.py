"""Working with one Ultralight or NTAG, the same way on every model that can."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Self, TypeVar

from busmgr.bus.holds import Hold
from busmgr.cards import Card, Uid, type2
from busmgr.cards.pages import (
    FIRST_USER_PAGE,
    LOCK_PAGE,
    ONE_TIME_PAGE,
    PAGE_SIZE,
    USER_PAGES_BY_SIZE,
    page_role,
    uid_in,
)
from busmgr.errors import (
    LOST_REPLY,
    BusmgrError,
    OutcomeUnknownError,
    RadioError,
    ReaderError,
    ReplyTimeoutError,
)
from busmgr.readers import fields
from busmgr.readers.polling import CardSearch
from busmgr.readers.sessions.ndef_records import decode_records, encode_records, ndeflib
from busmgr.readers.sessions.session import Session

T = TypeVar("T")

_PAGES = range(256)
_page = fields.byte("page")
_page_data = fields.octets("data", PAGE_SIZE)


class UltralightSession(Session):
    """A tag on a held reader. Its size is found by reading, as what it states can be false."""

    _name = "Ultralight session"

    def __init__(self, search: CardSearch, hold: Hold, card: Card) -> None:
        super().__init__(search, hold, card)
        self._shown: set[int] = set()

    @classmethod
    @asynccontextmanager
    async def open(cls, search: CardSearch, uid: Uid | None, *details: Any) -> AsyncIterator[Self]:
        """For handles: hold the reader, select `uid` or any card, and refuse one that is no tag."""
        async with super().open(search, uid) as tag:
            await tag._identify()  # noqa: SLF001 - it is of this class
            yield tag

    async def read(self, page: int) -> bytes:
        """The four bytes of one page. A tag shows its password as zeros."""
        _page(page)
        async with self._turn():
            return (await self._read(page))[:PAGE_SIZE]

    async def read_all(self) -> bytes:
        """Every page from 0 on, up to the tag's end or the first that a password hides."""
        async with self._turn():
            size, memory = await self._size(), bytearray()
            await self._read_through(memory, size - 1)
            return bytes(memory[: size * PAGE_SIZE])

    async def user_pages(self) -> range:
        """The pages that are certainly free for data, and that `write` takes without `force`."""
        async with self._turn():
            return await self._user_pages()

    async def write(self, page: int, data: bytes, *, force: bool = False) -> None:
        """Four bytes, to a page of user memory. After a lost reply the page is read back.

        `force` allows lock, one-time and configuration pages. Such a write may be for good, so
        it is sent once, and a lost reply is an `OutcomeUnknownError`.
        """
        _page(page)
        data = _page_data(data)
        if page < LOCK_PAGE:
            raise ValueError(f"page {page} holds the UID, and is read-only")
        async with self._turn():
            if page >= FIRST_USER_PAGE and page in await self._user_pages(page):
                await self._write(page, data)
            elif force:
                await self._write_once(page, data)
            else:
                raise ValueError(await self._why_guarded(page))

    async def ndef(self) -> list[Any]:
        """The NDEF message as ndeflib's records. A blank or an empty tag has none."""
        ndeflib()
        message = await self.ndef_bytes()
        try:
            return decode_records(message)
        except ValueError as error:
            raise self._unfit(f"has a damaged NDEF message: {error}") from None

    async def ndef_bytes(self) -> bytes:
        """The NDEF message as it is stored. This needs no ndeflib."""
        async with self._turn():
            memory = bytearray(await self._read(0))
            if type2.is_blank(memory):
                return b""
            area = await self._message_area(memory)
            try:
                return await self._parse(memory, area.message)
            except ValueError as error:
                raise self._unfit(f"has a damaged NDEF message: {error}") from None

    async def write_ndef(self, message: Any) -> None:
        """Replace the NDEF message with ndeflib's records, or with an encoded message in bytes.

        A tag that leaves half way holds the old message, an empty one or the new one.
        """
        is_encoded = isinstance(message, bytes | bytearray | memoryview)
        encoded = bytes(message) if is_encoded else encode_records(message)
        async with self._turn():
            memory = bytearray(await self._read(0))
            area = await self._message_area(memory)
            if type2.is_read_only(memory):
                raise self._unfit("is marked read-only")
            needed = area.last_page(len(encoded)) if len(encoded) <= area.capacity else _PAGES[-1]
            area = area.before((await self._user_pages(needed)).stop)
            if len(encoded) > area.capacity:
                room = max(area.capacity, 0)
                raise ValueError(f"the message takes {len(encoded)} bytes; this tag holds {room}")
            await self._read_through(memory, area.last_page(len(encoded)))
            for page, data in area.writes(bytes(memory), encoded):
                await self._write(page, data)

    async def format_ndef(self) -> None:
        """Prepare a blank tag for NDEF, which sets its one-time page for good. NTAGs come so."""
        async with self._turn():
            memory = await self._read(0)
            if type2.is_formatted(memory):
                return
            if not type2.is_blank(memory):
                raise self._unfit("cannot be formatted for NDEF: its one-time page is in use")
            container = type2.container_for(await self._user_pages())
            await self._write(FIRST_USER_PAGE, type2.EMPTY_MESSAGE)
            await self._write_once(ONE_TIME_PAGE, container)

    # What it is

    async def _identify(self) -> None:
        """A Classic can share a tag's ATQA and length of UID, but shows nothing without a key."""
        async with self._turn():
            may_be = len(self.uid) == 7 and self.card.sak in (None, 0)
            if not (may_be and uid_in(await self._try_read(0) or b"") == self.uid):
                hidden = ", or a password hides all its pages" if may_be else ""
                raise self._unfit(
                    f"is no Ultralight or NTAG{hidden}; for a MIFARE Classic card use mifare()"
                )

    async def _shows(self, page: int) -> bool:
        """Past its end a tag refuses, or starts again from its UID."""
        if page not in self._shown:
            pages = await self._try_read(page)
            if pages is None or (page and uid_in(pages) == self.uid):
                return False
            self._shown.add(page)
        return True

    async def _user_pages(self, wanted: int = _PAGES[-1]) -> range:
        """Those of the smallest chip that this could be, looking no further than `wanted` needs."""
        *smaller, (_, most) = USER_PAGES_BY_SIZE.items()
        for size, pages in smaller:
            if wanted in pages or not await self._shows(size):
                return pages
        return most

    async def _size(self) -> int:
        shown, hidden = 0, len(_PAGES)
        for size in USER_PAGES_BY_SIZE:
            if not await self._shows(size):
                hidden = size
                break
            shown = size
        guess = hidden - 1
        while hidden - shown > 1:
            shown, hidden = (guess, hidden) if await self._shows(guess) else (shown, guess)
            guess = (shown + hidden) // 2
        return hidden

    async def _why_guarded(self, page: int) -> str:
        if page >= FIRST_USER_PAGE:
            last = (await self._user_pages())[-1]
            what = f"is past this tag's user memory, which ends at page {last}"
        else:
            what = f"holds {page_role(page)}"
        return f"page {page} {what}; a write can lock the tag for good, so it must be forced"

    # Reading

    async def _try_read(self, page: int) -> bytes | None:
        """Four pages, or None if the tag is there and refuses."""
        await self._be_selected()
        try:
            return await self._repeatably(lambda: self._steps.read_pages(page))
        except ReaderError as error:
            if error.command == "select":
                raise
        await self._be_selected()  # to some readers a refusal is "no card", so look for it
        return None

    async def _be_selected(self) -> None:
        if not self._selected:
            await self._select()
            self._selected = True

    async def _read(self, page: int) -> bytes:
        if (pages := await self._try_read(page)) is None:
            raise self._unfit(f"does not show page {page}: it is past the end, or needs a password")
        return pages

    async def _read_through(self, memory: bytearray, last: int) -> None:
        while (page := len(memory) // PAGE_SIZE) <= last:
            memory += await self._read(page)

    async def _parse(self, memory: bytearray, parse: Callable[[bytes], T]) -> T:
        """Read only as much more of the tag as `parse` turns out to need."""
        while True:
            try:
                return parse(bytes(memory))
            except IndexError:
                pass
            memory += await self._read(len(memory) // PAGE_SIZE)

    async def _message_area(self, memory: bytearray) -> type2.MessageArea:
        if type2.is_blank(memory):
            raise self._unfit("is not formatted for NDEF; format_ndef() does that, for good")
        if not type2.is_formatted(memory):
            raise self._unfit("is not for NDEF: its one-time page holds something else")
        for wanted in FIRST_USER_PAGE, _PAGES[-1]:  # it is nearly always found without measuring
            find = partial(type2.MessageArea.find, pages=await self._user_pages(wanted))
            if (area := await self._parse(memory, find)).in_use:
                break
        return area

    # Writing

    async def _write(self, page: int, data: bytes) -> None:
        """User memory can be read back, so whatever went wrong, the tag has the last word."""
        losses, refused = 0, False
        while (failure := await self._try_write(page, data)) is not None:
            try:
                if (await self._read(page))[:PAGE_SIZE] == data:
                    return
            except BusmgrError as error:
                if isinstance(failure, ReaderError):
                    raise
                raise self._unknown(page, "write it again") from error
            if isinstance(failure, ReaderError):
                if refused:  # the first time, it may merely have lost its state
                    raise self._refusal(page, failure) from failure
                refused = True
            elif not self._channel.count_retry(losses := losses + 1):
                lost = ReplyTimeoutError(f"page {page} is unchanged: the write keeps getting lost")
                raise self._error(lost) from failure

    async def _write_once(self, page: int, data: bytes) -> None:
        """A refusal is believed only if the tag is still there, and shows what it did before."""
        before = await self._try_read(page)
        if (failure := await self._try_write(page, data)) is None:
            return
        if isinstance(failure, ReaderError) and not isinstance(failure, RadioError):
            unchanged = False
            with suppress(BusmgrError):
                unchanged = await self._try_read(page) == before
            if unchanged:
                raise self._refusal(page, failure) from failure
        raise self._unknown(page, "look before repeating it") from failure

    async def _try_write(self, page: int, data: bytes) -> BusmgrError | None:
        await self._be_selected()
        try:
            await self._on_card(lambda: self._steps.write_page(page, data))
        except (ReaderError, OutcomeUnknownError, *LOST_REPLY) as error:
            return error
        return None

    def _refusal(self, page: int, cause: ReaderError) -> ReaderError:
        problem = f"refused to write page {page}: it is locked or absent, or needs a password"
        return self._unfit(problem, cause.status)

    def _unknown(self, page: int, cure: str) -> OutcomeUnknownError:
        error = OutcomeUnknownError(
            f"page {page} of card {self.uid} may or may not have been written; {cure}"
        )
        error.uid, error.block = self.uid, page
        return self._error(error)

    def _unfit(self, problem: str, status: int | None = None) -> ReaderError:
        return self._error(ReaderError(f"card {self.uid} {problem}", status))
