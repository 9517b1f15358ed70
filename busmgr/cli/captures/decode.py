"""Carrying out `busmgr decode`."""

import os
import re
import sys
from collections import Counter
from dataclasses import asdict

from rich.text import Text

from busmgr.cli.shared.errors import fail
from busmgr.cli.shared.files import read_input
from busmgr.cli.shared.report import Report, printable
from busmgr.commissioning.decoding import Decoder, Piece
from busmgr.commissioning.pasted import parse_hex
from busmgr.readers.models import find_model
from busmgr.readers.toolkit import find_toolkit

_INDENT = " " * 9
_STYLES = {"request": "cyan", "reply": "green", "control": "dim", "unknown": "yellow"}
_LIKE_A_PATH = re.compile(r"[^\s]*(/|\.[a-z])[^\s]*", re.I)


def run_decode(model: str, source: list[str], *, as_json: bool) -> None:
    handle = find_model(model)
    decoder = Decoder(find_toolkit(handle))
    seen: Counter[str] = Counter()
    with Report(as_json) as report:
        for piece in decoder.pieces(parse_hex(_text_of(source, report))):
            report.result(asdict(piece), *_lines(piece))
            seen["bad" if piece.checksum_at is not None else piece.kind] += 1
    if bad := seen["bad"]:
        fail(f"{bad} frame{'s have' if bad > 1 else ' has'} a bad checksum")
    if seen.keys() == {"unknown"}:
        fail(f"there is no whole {handle.model} frame in it; check the model and the speed")


def _text_of(source: list[str], report: Report) -> str:
    first = source[0]
    if source == ["-"]:
        if sys.stdin and sys.stdin.isatty():
            report.note("Paste the hex, then press Ctrl-D.")
        return read_input("-", "standard input")
    if len(source) == 1 and (os.path.lexists(first) or _LIKE_A_PATH.fullmatch(first)):
        return read_input(first, first)
    return " ".join(source)


def _lines(piece: Piece) -> list[Text]:
    name = piece.command or ("" if piece.kind == "unknown" else "to an unknown request")
    where = "" if piece.address is None else f"address {piece.address}"
    summary = ", ".join(filter(None, (name, where, piece.meaning())))
    lines = [Text.assemble((f"{piece.kind:9}", _STYLES[piece.kind]), printable(summary))]
    if piece.kind != "control":
        lines.append(Text(_INDENT + (piece.frame or f"<{piece.size} bytes hidden>"), style="dim"))
    if piece.checksum_at is not None and piece.frame is not None:
        pointer = "   " * (piece.checksum_at - piece.offset) + "^^"
        lines.append(Text(f"{_INDENT}{pointer} {piece.problem}", style="bold red"))
    elif piece.checksum_at is not None:
        place = f"byte {piece.checksum_at - piece.offset + 1} of the frame"
        lines.append(Text(f"{_INDENT}{piece.problem} in {place}", style="bold red"))
    elif piece.problem is not None:
        lines[0].append(f"{', ' * bool(summary)}{piece.problem}")
    return lines
