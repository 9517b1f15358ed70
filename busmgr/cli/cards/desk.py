"""Carrying out the `busmgr card` commands."""

import asyncio
import os
import re
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from busmgr.cards import BLOCK_SIZE, Key, Layout, Uid, decode_value, encode_value, is_trailer
from busmgr.cards.key import FACTORY_KEY
from busmgr.cli.cards.text import block_record, block_text, sector_lines, sector_record
from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.files import check_writable, read_input, save
from busmgr.cli.shared.report import Report
from busmgr.cli.shared.target import describe_target
from busmgr.commissioning.cards import KeyedCard, Sector, await_card
from busmgr.commissioning.keys import parse_keys
from busmgr.errors import ReaderError
from busmgr.readers import fields

T = TypeVar("T")

_VARIABLE = "BUSMGR_KEYS"


class Desk:
    """One reader and a list of keys. Every argument is checked before the port is opened."""

    def __init__(
        self,
        port: str,
        model: str,
        address: int | None,
        baudrate: int | None,
        keys: str | None,
        uid: str | None,
        wait: float,
        as_json: bool,
    ) -> None:
        self._bus, handle = describe_target(port, model, address, baudrate)
        self._reader = handle(self._bus, address)
        self._keys = _load_keys(keys)
        self._uid = None if uid is None else Uid(uid)
        self._wait = wait
        self._report = Report(as_json)

    def read(self, blocks: Sequence[int]) -> None:
        trailers = [is_trailer(block) for block in blocks]

        async def work(card: KeyedCard) -> None:
            for block, trailer in zip(blocks, trailers, strict=True):
                data = (await card.unlock(block)).trailer if trailer else await card.read(block)
                self._show_block(card, block, data)

        self._with_card(work)

    def write(self, block: int, text: str) -> None:
        _require_data_block(block)
        data = fields.hex_octets("the data", BLOCK_SIZE)(text)

        async def work(card: KeyedCard) -> None:
            await card.write(block, data)
            self._show_block(card, block, data)

        self._with_card(work)

    def value(
        self, block: int, set_to: int | None, increment: int | None, decrement: int | None
    ) -> None:
        _require_data_block(block)
        if sum(change is not None for change in (set_to, increment, decrement)) > 1:
            raise ValueError("give only one of --set, --increment and --decrement")
        formatted = None if set_to is None else encode_value(set_to, block)
        fields.number("the amount", range(2**31), 4)(increment or decrement or 0)

        async def work(card: KeyedCard) -> None:
            if formatted is not None:
                await card.write(block, formatted)
            balance = _balance(block, formatted or await card.read(block))
            if increment is not None:
                await card.unlock(block, "read", "increment")
                balance = await card.session.increment(block, increment)
            elif decrement is not None:
                await card.unlock(block, "read", "decrement")
                balance = await card.session.decrement(block, decrement)
            record = {"uid": str(card.card.uid), "block": block, "value": balance}
            self._report.result(record, str(balance))

        try:
            self._with_card(work)
        except KeyboardInterrupt:
            if increment or decrement:
                fail("interrupted; read the balance before trying again", Status.INTERRUPTED)
            raise

    def dump(self, layout: Layout | None, output: str | None, force: bool) -> None:
        if output is not None:
            check_writable(output, force)

        async def work(card: KeyedCard) -> tuple[Uid, list[Sector]]:
            return card.card.uid, await card.dump(layout)

        uid, sectors = self._with_card(work, layout)
        # Saved first, so that a closed pipe cannot lose it. An empty one would only do harm.
        if saving := output is not None and any(sector.trailer for sector in sectors):
            save(str(output), b"".join(each.image() for each in sectors), force=force, private=True)
        self._report.say(f"Card {uid}, {len(sectors)} sectors")
        for sector in sectors:
            self._report.result({"uid": str(uid)} | sector_record(sector), *sector_lines(sector))
        if saving:
            self._report.note(f"Saved {output}. It holds the card's keys, so only you may read it.")
            if not all(sector.secret("A") and sector.secret("B") for sector in sectors):
                self._report.note("Keys that are not known are zeros in it: do not write it back.")
        if missing := [str(sector.number) for sector in sectors if not sector.whole]:
            which = "no sector" if len(missing) == len(sectors) else f"not {', '.join(missing)}"
            fail(
                f"{len(sectors) - len(missing)} of {len(sectors)} sectors were read whole "
                f"({which}); add their keys to the list, or give --size if the card is smaller"
            )

    def _show_block(self, card: KeyedCard, block: int, data: bytes | None) -> None:
        record = {"uid": str(card.card.uid)} | block_record(block, data)
        self._report.result(record, block_text(block, data))

    def _with_card(
        self, work: Callable[[KeyedCard], Awaitable[T]], layout: Layout | None = None
    ) -> T:
        async def in_a_session() -> T:
            async with self._bus:
                await await_card(self._reader, self._uid, self._wait, self._report.progress)
                async with self._reader.mifare(self._keys[0], uid=self._uid, layout=layout) as held:
                    return await work(KeyedCard(held, self._keys, self._report.progress))

        with self._report:
            return asyncio.run(in_a_session())


def _load_keys(file: str | None) -> list[Key]:
    if file is not None:
        source, text = "the --keys file", read_input(file, "the --keys file")
    elif text := os.environ.get(_VARIABLE, "").strip():
        # A variable is one line, so commas or spaces may part its keys.
        source, text = _VARIABLE, re.sub(r"(?<=[0-9a-fA-F]{12})[\s,;:]+(?=\w)", "\n", text)
        text = re.sub(r"(?<=(?:[ :-][0-9a-fA-F]{2}){5})[,;]\s*", "\n", text)
    else:
        return [FACTORY_KEY]
    try:
        return parse_keys(text)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _require_data_block(block: int) -> None:
    if is_trailer(block) or block == 0:
        holds = "the UID" if block == 0 else "a sector's keys and access bits"
        raise ValueError(f"block {block} holds {holds}; choose a data block")


def _balance(block: int, data: bytes) -> int:
    try:
        return decode_value(data)
    except ValueError:
        raise ReaderError(f"block {block} is not a value block; format it with --set") from None
