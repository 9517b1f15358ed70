"""What every `card` command does first: load the keys, wait for a card and tell its kind."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from busmgr._secrecy import hides_locals
from busmgr.cards import Card, Layout, Uid
from busmgr.cards.key import FACTORY_KEY
from busmgr.cli.cards.place import AnyReader, Reach
from busmgr.cli.shared.files import as_text, read_bytes
from busmgr.cli.shared.report import Report
from busmgr.commissioning.cards import KeyedCard, await_card
from busmgr.commissioning.keys import KeyList, parse_key_line, read_keys
from busmgr.errors import NoCardError, ReaderError, UnsupportedError
from busmgr.readers import UltralightSession

_VARIABLE = "BUSMGR_KEYS"
_TOO_MANY_KEYS = "a list that long takes days to try, so check the path, or give only likely keys"

OnClassic = Callable[[KeyedCard], Awaitable[object]]
OnTag = Callable[[UltralightSession], Awaitable[object]]


class Desk:
    """One reader, and the card that is wanted there."""

    def __init__(self, reach: Reach, uid: str | None, wait: float, as_json: bool) -> None:
        self.report = Report(as_json)
        self._reach = reach
        self._uid = None if uid is None else Uid(uid)
        self._wait = wait
        self._keys = KeyList.of([bytes(FACTORY_KEY)])

    @hides_locals
    def load_keys(self, file: str | None) -> None:
        """From a file, or else from the environment. With neither, the factory key stays."""
        source = _VARIABLE if file is None else "the --keys file"
        data = None if file is None else read_bytes(file, source, if_too_big=_TOO_MANY_KEYS)
        try:
            if data is not None:
                self._keys = read_keys(data, as_text(data))
            elif text := os.environ.get(_VARIABLE, "").strip():
                self._keys = parse_key_line(text)
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        if self._keys.warning:
            self.report.note(f"busmgr: {source}: {self._keys.warning}")

    def run(self, classic: OnClassic | str, tag: OnTag | str, size: Layout | None = None) -> None:
        """Do the work that suits the card. Text in place of work says why that kind will not do."""
        with self.report:
            asyncio.run(self._run(classic, tag, size))

    async def _run(self, classic: OnClassic | str, tag: OnTag | str, size: Layout | None) -> None:
        report = self.report
        async with self._reach() as reader, AsyncExitStack() as stack:
            card = await await_card(reader.poll, self._uid, self._wait, report.progress)
            uid = self._uid
            if card is not None and not card.is_random:
                _require_usable(card, reader)
                uid = card.uid
            if session := await _open_tag(reader, uid, stack):
                if isinstance(tag, str):
                    raise ValueError(f"card {uid} is an Ultralight or NTAG, {tag}")
                await tag(session)
                return
            opening = reader.mifare(FACTORY_KEY, uid=uid, layout=Layout.CLASSIC_4K)
            held = await stack.enter_async_context(opening)
            _require_usable(held.card, reader)
            if isinstance(classic, str):
                raise ValueError(f"card {held.uid} is no Ultralight or NTAG, {classic}")
            await classic(KeyedCard(held, self._keys, size, report.progress, report.note))


async def _open_tag(
    reader: AnyReader, uid: Uid | None, stack: AsyncExitStack
) -> UltralightSession | None:
    """Most readers cannot tell a tag from a Classic with a long UID, but by reading it."""
    if uid is None or len(uid) != 7 or not reader.supports("ultralight"):
        return None
    try:
        return await stack.enter_async_context(reader.ultralight(uid=uid))
    except ReaderError as error:
        if isinstance(error, NoCardError) or error.status is not None:
            raise
    return None


def _require_usable(card: Card, reader: AnyReader) -> None:
    if card.partial:
        raise UnsupportedError(
            f"the {reader.model} reads only the start of this card's UID ({card.uid}), so it "
            "cannot work with it; it may be an Ultralight or NTAG, which needs another reader"
        )
    if card.family == "unknown":
        raise UnsupportedError(f"the {reader.model} gives no access to a card's memory")
    if card.family != "iso14443a" or card.type in ("desfire", "iso14443-4"):
        raise UnsupportedError(
            f"card {card.uid} is of type {card.type}; this command is for MIFARE Classic, "
            "Ultralight and NTAG"
        )
