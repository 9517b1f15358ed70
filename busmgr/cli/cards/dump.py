"""`busmgr card dump`, which shows and saves what it has read however it ends."""

from functools import partial

from busmgr.cards import Layout
from busmgr.cli.cards import tags
from busmgr.cli.cards.desk import Desk
from busmgr.cli.cards.dump_file import DumpFile
from busmgr.cli.cards.text import sector_lines, sector_record
from busmgr.cli.shared.errors import fail
from busmgr.cli.shared.report import Report
from busmgr.commissioning.cards import KeyedCard
from busmgr.errors import BusmgrError


def dump_card(desk: Desk, size: Layout | None, file: DumpFile | None) -> None:
    report = desk.report
    begun: list[KeyedCard] = []

    async def on_classic(card: KeyedCard) -> None:
        if file is not None:
            file.prepare(card)
        begun.append(card)
        await card.dump()

    try:
        desk.run(on_classic, partial(tags.dump, report, file), size)
    except (KeyboardInterrupt, BusmgrError):
        for card in begun:
            _save_and_show(report, card, file, finished=False)
            report.note(f"Stopped early: {_tally(card)}.")
            if file is None:
                report.note("With --output, a dump that is stopped can go on from there.")
            else:
                report.note(f"To go on, repeat the command with --output {file.name} --resume")
        raise
    for card in begun:
        _save_and_show(report, card, file, finished=True)
        if not all(sector.whole for sector in card.sectors):
            smaller = ", or give --size if the card is smaller" * card.size_is_assumed
            fail(f"{_tally(card)}; add their keys to the list{smaller}{card.doubt}")


def _save_and_show(report: Report, card: KeyedCard, file: DumpFile | None, finished: bool) -> None:
    # Saved first, so that a closed pipe cannot lose it.
    saved = file is not None and file.save_classic(card, finished)
    uid, sectors = str(card.card.uid), card.sectors
    size = f"{len(sectors)} sectors{' assumed' * card.size_is_assumed}"
    report.say(f"Card {uid}, {'of unknown type' if card.doubt else size}")
    for sector in sectors:
        report.result({"uid": uid} | sector_record(sector), *sector_lines(sector))
    if card.size_is_assumed:
        report.note(
            "Neither the reader nor block 0 confirms this card's size. If it is wrong, take any "
            "second card away, or give --size."
        )
    elif card.card.layout is Layout.CLASSIC_1K and card.layout is Layout.CLASSIC_4K:
        report.note("A 1K card answered as well, so a second card may be in the field.")
    if file is not None and saved:
        report.note(f"Saved {file.name}. It holds the card's keys, so only you may read it.")
        if not all(sector.secret("A") and sector.secret("B") for sector in sectors):
            report.note("Keys that are not known are zeros in it: do not write it back.")


def _tally(card: KeyedCard) -> str:
    total = len(card.sectors)
    missing = [str(sector.number) for sector in card.sectors if not sector.whole]
    which = "no sector" if len(missing) == total else f"not {', '.join(missing)}"
    counted = f"{total - len(missing)} of {total} sectors were read whole"
    return f"{counted} ({which})" if missing else counted
