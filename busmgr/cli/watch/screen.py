"""Drawing a `Board` to fit a terminal of any size."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from busmgr.cli.shared.report import printable
from busmgr.cli.watch.board import Board, Row, notations
from busmgr.service import CardArrived
from busmgr.service.events import CardEvent, ReaderEvent

_STATE_STYLES = {"online": "green", "starting": "yellow"}
_NOTATIONS = {
    "uid": "UID",
    "decimal": "decimal",
    "decimal_reversed": "reversed",
    "wiegand_26": "Wiegand 26",
    "wiegand_34": "Wiegand 34",
}
_LONGEST_NAME = 24
_GAP = 2


class _Column(NamedTuple):
    heading: str
    cell: Callable[[Row], Text]
    need: int
    """The least needed go first when the terminal is narrow."""
    right: bool = False


def _name(text: str) -> Text:
    name = Text(printable(text))
    name.truncate(_LONGEST_NAME, overflow="ellipsis")
    return name


def _state_style(state: str) -> str:
    return _STATE_STYLES.get(state, "bold red")


def _card(notation: str, need: int) -> _Column:
    def cell(row: Row) -> Text:
        if row.card is None or (row.card.partial and notation != "uid"):
            return Text()
        text = f"{notations(row.card.uid)[notation]}{'+' * row.card.partial}"
        return Text(text, "bold cyan" if row.present else "dim")

    return _Column(_NOTATIONS[notation], cell, need)


def _count(number: int) -> Text:
    return Text(str(number), "yellow" if number else "dim")


_COLUMNS = (
    _Column("reader", lambda row: _name(row.reader), 14),
    _Column("line", lambda row: _name(row.line), 8),
    _Column("model", lambda row: Text(row.model), 6),
    _Column("address", lambda row: Text("" if row.address is None else str(row.address)), 5, True),
    _Column("state", lambda row: Text(row.state, _state_style(row.state)), 13),
    _card("uid", 12),
    _card("decimal", 4),
    _card("decimal_reversed", 2),
    _card("wiegand_26", 3),
    _card("wiegand_34", 1),
    _Column("ms", lambda row: Text(f"{row.latency * 1e3:.1f}" if row.latency else ""), 10, True),
    _Column("lost", lambda row: _count(row.timeouts), 11, True),
    _Column("bad", lambda row: _count(row.bad_frames), 9, True),
    _Column("noise", lambda row: _count(row.noise_bytes), 7, True),
)


class Screen:
    """A snapshot, which another thread may draw."""

    def __init__(self, title: str, board: Board) -> None:
        self._title = title
        self._rows = board.rows()
        self._recent = [event for event in board.recent if isinstance(event, ReaderEvent)]
        self._card = board.latest_card
        self._lines_down = dict(board.lines_down)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width, height = options.size
        alarms = [
            line
            for name, reason in self._lines_down.items()
            for line in Text(printable(f"{name}: {reason}"), "red").wrap(console, width)
        ]
        top = [self._summary(), *alarms[: height // 4], Text()]
        card = [] if self._card is None else [Text(), *_card_lines(self._card, width)]
        if len(top) + len(card) + min(len(self._rows), 3) >= height:
            card = []
        table = _table(self._rows, width, max(1, height - len(top) - len(card) - 1))
        spare = height - len(top) - len(card) - len(table) - 1
        recent = [_event_line(event) for event in self._recent[-spare:]] if spare > 0 else []
        for line in [*top, *table, *card, *([Text(), *recent] if recent else [])][:height]:
            line.truncate(width, overflow="ellipsis")
            yield line

    def _summary(self) -> Text:
        summary = Text()
        for state, count in sorted(Counter(row.state for row in self._rows).items(), reverse=True):
            summary.append(f"{count} {state}", _state_style(state)).append("  ")
        return summary.append(printable(f"{self._title}  Ctrl-C ends"), "dim")


def _table(rows: Sequence[Row], width: int, room: int) -> list[Text]:
    """A heading and at most `room` lines."""
    shown, hidden = rows, []
    if len(rows) > room:
        ranked = sorted(rows, key=_urgency)
        kept = {row.reader for row in ranked[: max(1, room - 1)]}
        shown, hidden = [row for row in rows if row.reader in kept], ranked[len(kept) :]
    grid = {column: [Text(column.heading, "bold"), *map(column.cell, shown)] for column in _COLUMNS}
    widths = {column: max(cell.cell_len for cell in cells) for column, cells in grid.items()}
    while len(widths) > 2 and sum(widths.values()) + _GAP * (len(widths) - 1) > width:
        del widths[min(widths, key=lambda column: column.need)]
    for column, size in widths.items():
        for cell in grid[column]:
            cell.align("right" if column.right else "left", size)
    columns = (grid[column] for column in widths)
    lines = [Text(" " * _GAP).join(cells) for cells in zip(*columns, strict=True)]
    if hidden:
        states = sorted(Counter(row.state for row in hidden).items())
        counts = ", ".join(f"{count} {state}" for state, count in states)
        lines.append(Text(f"and {len(hidden)} more: {counts}", "dim"))
    return lines


def _urgency(row: Row) -> tuple[bool, bool, float, int]:
    tapped = 0.0 if row.card is None else row.card.time.timestamp()
    return not row.present, row.state == "online", -tapped, -row.timeouts - row.bad_frames


def _card_lines(card: CardArrived, width: int) -> list[Text]:
    """Every notation, since a narrow table leaves some out."""
    heading = f"Latest card, at {card.reader}"
    if card.partial:
        heading += ": only the start of its UID"
    elif card.uid.is_random:
        heading += ": a random UID, new at each tap"
    lines = [Text(printable(heading), "bold"), Text()]
    for notation, value in list(notations(card.uid).items())[: 1 if card.partial else None]:
        label = _NOTATIONS[notation]
        if lines[-1] and lines[-1].cell_len + cell_len(f"{label} {value}") + _GAP > width:
            lines.append(Text())
        lines[-1].append(f"{' ' * _GAP * bool(lines[-1])}{label} ", "dim").append(
            str(value), "cyan"
        )
    return lines


def _event_line(event: ReaderEvent) -> Text:
    uid = f"{event.uid} at " if isinstance(event, CardEvent) else ""
    return Text.assemble(
        (f"{event.time.astimezone():%H:%M:%S}  ", "dim"),
        printable(f"{event.kind.replace('_', ' '):14}  {uid}{event.reader}"),
    )
