"""Reading and writing the pages and the NDEF message of an Ultralight or NTAG."""

from collections.abc import Sequence
from typing import Any

from busmgr.cards.pages import ONE_TIME_PAGE, PAGE_SIZE, USER_PAGES_BY_SIZE, page_role
from busmgr.cli.cards.desk import OnTag
from busmgr.cli.cards.dump_file import DumpFile
from busmgr.cli.cards.text import as_ascii
from busmgr.cli.shared.report import Report
from busmgr.errors import ReaderError
from busmgr.readers import UltralightSession, fields
from busmgr.readers.sessions.ndef_records import decode_records, encode_records, ndeflib

# An Ultralight C never shows the four pages of its key.
_WHOLE_TAGS = {44, *USER_PAGES_BY_SIZE}


def read(report: Report, pages: Sequence[int]) -> OnTag:
    async def work(tag: UltralightSession) -> None:
        for page in pages:
            _show(report, tag, page, await tag.read(page))

    return work


def write(report: Report, page: int, data: bytes, force: bool) -> OnTag:
    fields.byte("page")(page)

    async def work(tag: UltralightSession) -> None:
        await tag.write(page, data, force=force)
        if force and page not in await tag.user_pages():
            # It may be a password, and may no longer be readable.
            report.result({"uid": str(tag.uid), "page": page, "data": None}, f"{page:3}  written")
        elif await tag.read(page) == data:
            _show(report, tag, page, data)
        else:
            raise ReaderError(f"page {page} was written, but reads back as something else")

    return work


async def dump(report: Report, file: DumpFile | None, tag: UltralightSession) -> None:
    memory, user_pages = await tag.read_all(), await tag.user_pages()
    if file is not None:
        file.save_tag(memory)
        report.note(f"Saved {file.name}.")
    size = len(memory) // PAGE_SIZE
    data = f"pages {user_pages[0]} to {user_pages[-1]} are for data"
    report.say(f"Card {tag.uid}, an Ultralight or NTAG that shows {size} pages; {data}", "")
    for page in range(size):
        role = "" if page in user_pages else page_role(page)
        _show(report, tag, page, memory[page * PAGE_SIZE : (page + 1) * PAGE_SIZE], role)
    if size not in _WHOLE_TAGS:
        report.note(f"No known chip has {size} pages, so a password may be hiding the rest.")


def ndef(
    report: Report, uris: Sequence[str], texts: Sequence[str], erase: bool, may_format: bool
) -> OnTag:
    library = ndeflib()
    if erase and (uris or texts):
        raise ValueError("give either --erase or a new message")
    message = encode_records([*map(library.UriRecord, uris), *map(library.TextRecord, texts)])

    async def work(tag: UltralightSession) -> None:
        if may_format:
            await tag.format_ndef()
        if message or erase:
            if not any(await tag.read(ONE_TIME_PAGE)):
                raise ReaderError(
                    f"card {tag.uid} is not formatted for NDEF; --format does that, for good"
                )
            await tag.write_ndef(message)
        stored = await tag.ndef_bytes()
        if (message or erase) and stored != message:
            raise ReaderError("the message was written, but reads back as something else")
        try:
            records = decode_records(stored)
        except ValueError as error:
            raise ReaderError(f"card {tag.uid} has a damaged NDEF message: {error}") from None
        for record in records:
            _show_record(report, tag, record)
        if not records:
            report.note(f"Card {tag.uid} holds no NDEF message.")

    return work


def _show(report: Report, tag: UltralightSession, page: int, data: bytes, role: str = "") -> None:
    line = f"{page:3}  {data.hex(' ').upper()}  {as_ascii(data)}  {role}".rstrip()
    report.result({"uid": str(tag.uid), "page": page, "data": data.hex().upper()}, line)


def _show_record(report: Report, tag: UltralightSession, record: Any) -> None:
    library, data = ndeflib(), bytes(record.data).hex().upper()
    if isinstance(record, library.UriRecord):
        meaning, line = {"uri": record.iri}, f"uri   {record.iri}"
    elif isinstance(record, library.TextRecord):
        meaning, line = {"text": record.text, "language": record.language}, f"text  {record.text}"
    else:
        meaning, line = {}, f"{record.type or 'empty'}  {data}".rstrip()
    report.result({"uid": str(tag.uid), "type": record.type, "data": data} | meaning, line)
