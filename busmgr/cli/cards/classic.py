"""Reading and writing the blocks of a MIFARE Classic card. Arguments are checked at once."""

from collections.abc import Sequence

from busmgr.cards import decode_value, encode_value, is_trailer
from busmgr.cli.cards.desk import OnClassic
from busmgr.cli.cards.text import block_record, block_text
from busmgr.cli.shared.report import Report
from busmgr.commissioning.cards import KeyedCard
from busmgr.errors import ReaderError
from busmgr.readers import fields


def read(report: Report, blocks: Sequence[int]) -> OnClassic:
    trailers = [is_trailer(block) for block in blocks]

    async def work(card: KeyedCard) -> None:
        for block, trailer in zip(blocks, trailers, strict=True):
            data = (await card.unlock(block)).trailer if trailer else await card.read(block)
            _show(report, card, block, data)

    return work


def write(report: Report, block: int, data: bytes) -> OnClassic:
    _require_data_block(block)

    async def work(card: KeyedCard) -> None:
        await card.write(block, data)
        _show(report, card, block, data)

    return work


def value(
    report: Report, block: int, set_to: int | None, increment: int | None, decrement: int | None
) -> OnClassic:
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
        report.result({"uid": str(card.card.uid), "block": block, "value": balance}, str(balance))

    return work


def _show(report: Report, card: KeyedCard, block: int, data: bytes | None) -> None:
    report.result({"uid": str(card.card.uid)} | block_record(block, data), block_text(block, data))


def _require_data_block(block: int) -> None:
    if is_trailer(block) or block == 0:
        holds = "the UID" if block == 0 else "a sector's keys and access bits"
        raise ValueError(f"block {block} holds {holds}; choose a data block")


def _balance(block: int, data: bytes) -> int:
    try:
        return decode_value(data)
    except ValueError:
        raise ReaderError(f"block {block} is not a value block; format it with --set") from None
