"""Drawing a `Board` to fit a terminal of any size."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from busmgr.cli.shared.report import printable
from busmgr.cli.watch.board import Board, Row, contacts_text, notations
from busmgr.service import CardArrived, InputChanged, OutputChanged, TamperChanged
from busmgr.service.events import CardEvent, ReaderEvent

_STATE_STYLES = {"online": "green", "starting": "yellow"}
_NOTATIONS = {
    "uid": "UID",
    "decimal": "decimal",
    "decimal_reversed": "reversed",
    "wiegand_26": "Wiegand 26",
    "wiegand_34": "Wiegand 34",
    "wiegand_26_reversed": "26 reversed",
    "wiegand_34_reversed": "34 reversed",
}
_LONGEST_NAME = 24
_GAP = 2


class _Column(NamedTuple):
    heading: str
    cell: Callable[[Row], Text]
    need: int
    """The least needed go first when the terminal is narrow."""
    right: bool = False
    optional: bool = False
    """Left out while it is empty in every row."""


def _name(text: str, style: str = "", longest: int = _LONGEST_NAME) -> Text:
    name = Text(printable(text), style)
    name.truncate(longest, overflow="ellipsis")
    return name


def _state_style(state: str) -> str:
    return _STATE_STYLES.get(state, "bold red")


def _card(heading: str, need: int, *, optional: bool = False) -> _Column:
    def cell(row: Row) -> Text:
        if row.card is None:
            return Text()
        text = _card_details(row.card).get(heading, "")
        if heading == "UID":
            text += "+" * row.card.partial + "*" * row.card.already_present
        return _name(text, "bold cyan" if row.present else "dim", _LONGEST_NAME + 2)

    return _Column(heading, cell, need, optional=optional)


def _card_details(card: CardArrived) -> dict[str, str]:
    """By their headings. The start of a UID is no number."""
    found = list(notations(card).items())[: 1 if card.partial else None]
    details = {_NOTATIONS[notation]: text for notation, text in found}
    if card.number is not None:
        details["facility,number"] = f"{card.facility},{card.number}"
    if card.bits is not None:
        details["bits"] = str(card.bits)
    if card.card_type is not None:
        details["type"] = card.card_type
    return details


def _contacts(row: Row) -> Text:
    style = "bold red" if row.contacts.get("tamper") else ""
    return _name(contacts_text(row.contacts), style, 2 * _LONGEST_NAME)


def _count(number: int) -> Text:
    return Text(str(number), "yellow" if number else "dim")


_COLUMNS = (
    _Column("reader", lambda row: _name(row.reader), 20),
    _Column("line", lambda row: _name(row.line), 12),
    _Column("model", lambda row: Text(row.model), 10),
    _Column("address", lambda row: Text("" if row.address is None else str(row.address)), 9, True),
    _Column("state", lambda row: Text(row.state, _state_style(row.state)), 19),
    _card("UID", 18),
    _card("facility,number", 16, optional=True),
    _card("bits", 3, optional=True),
    _card("type", 2, optional=True),
    _card("decimal", 8),
    _card("reversed", 6),
    _card("Wiegand 26", 7),
    _card("Wiegand 34", 5),
    _card("26 reversed", 4),
    _card("34 reversed", 1),
    _Column("contacts", _contacts, 17, optional=True),
    _Column("ms", lambda row: Text(f"{row.latency * 1e3:.1f}" if row.latency else ""), 14, True),
    _Column("lost", lambda row: _count(row.timeouts), 15, True),
    _Column("bad", lambda row: _count(row.bad_frames), 13, True),
    _Column("noise", lambda row: _count(row.noise_bytes), 11, True),
)


class Screen:
    """A snapshot, which another thread may draw."""

    def __init__(self, title: str, board: Board) -> None:
        self._title = title
        self._rows = board.rows()
        self._recent = list(board.recent)
        self._card = board.latest_card
        self._lines_down = {name: it.reason for name, it in board.state.lines_down.items()}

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
    widths = {
        column: max(cell.cell_len for cell in cells)
        for column, cells in grid.items()
        if not column.optional or any(cells[1:])
    }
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
    well = row.state == "online" and not row.contacts.get("tamper")
    tapped = 0.0 if row.card is None else row.card.time.timestamp()
    return not row.present, well, -tapped, -row.timeouts - row.bad_frames


def _card_lines(card: CardArrived, width: int) -> list[Text]:
    """Every notation, since a narrow table leaves some out."""
    heading = f"Latest card, at {card.reader}"
    if card.partial:
        heading += ": only the start of its UID"
    elif card.uid.is_random and card.number is None:
        heading += ": a random UID, new at each tap"
    if card.already_present:
        heading += " (already present)"
    lines = [Text(printable(heading), "bold"), Text()]
    for label, value in _card_details(card).items():
        if lines[-1] and lines[-1].cell_len + cell_len(f"{label} {value}") + _GAP > width:
            lines.append(Text())
        lines[-1].append(f"{' ' * _GAP * bool(lines[-1])}{label} ", "dim").append(value, "cyan")
    return lines


def _event_line(event: ReaderEvent) -> Text:
    return Text.assemble(
        (f"{event.time.astimezone():%H:%M:%S}  ", "dim"),
        printable(f"{event.kind.replace('_', ' '):14}  {_subject(event)}{event.reader}"),
    )


def _subject(event: ReaderEvent) -> str:
    match event:
        case CardArrived(already_present=True):
            return f"{event.uid} already present at "
        case CardEvent():
            return f"{event.uid} at "
        case InputChanged(name=None):
            return f"#{event.input} {'on' if event.active else 'off'} at "
        case InputChanged() | OutputChanged():
            return f"{event.name} {'on' if event.active else 'off'} at "
        case TamperChanged():
            return f"{'tripped' if event.active else 'clear'} at "
    return ""
