"""A piece of a capture as a person or a script reads it."""

import json
import os
from collections.abc import Callable
from functools import partial
from typing import TextIO

import typer

from busmgr.cli.shared.report import printable
from busmgr.commissioning.captures.piece import Piece

_INDENT = " " * 9
_STYLES = {
    "request": partial(typer.style, fg="cyan"),
    "reply": partial(typer.style, fg="green"),
    "control": partial(typer.style, dim=True),
    "unknown": partial(typer.style, fg="yellow"),
    "aside": partial(typer.style, dim=True),
    "fault": partial(typer.style, fg="red", bold=True),
}


def formatter(stream: TextIO | None, as_json: bool) -> Callable[[Piece], str]:
    """Rich is not used for these: it would take minutes over a large capture."""
    if as_json:
        return lambda piece: json.dumps(piece.record())
    if stream and stream.isatty() and not os.environ.get("NO_COLOR"):
        return partial(_lines, styled=lambda style, text: _STYLES[style](text))
    return partial(_lines, styled=lambda _, text: text)


def _lines(piece: Piece, styled: Callable[[str, str], str]) -> str:
    name = piece.command or ("" if piece.kind == "unknown" else "to an unknown request")
    where = "" if piece.address is None else f"address {piece.address}"
    meaning = "" if piece.kind == "control" else piece.meaning()
    problem = piece.problem if piece.checksum_at is None else None
    summary = printable(", ".join(filter(None, (name, where, meaning, problem))))
    if context := _context(piece):
        summary += styled("aside", f"  [{printable(context)}]")
    lines = [styled(piece.kind, f"{piece.kind:9}") + summary]
    if piece.kind != "control":
        hidden = f"<{piece.size} byte{'s' * (piece.size != 1)} hidden>"
        lines.append(_INDENT + styled("aside", piece.frame or hidden))
    if piece.checksum_at is not None:
        place = piece.checksum_at - piece.offset
        if piece.frame is None:
            fault = f"{piece.problem} in byte {place + 1} of the frame"
        else:
            fault = f"{'   ' * place}^^ {piece.problem}"
        lines.append(_INDENT + styled("fault", printable(fault)))
    return "\n".join(lines)


def _context(piece: Piece) -> str:
    delay = None if piece.delay is None else f"after {piece.delay * 1000:.1f} ms"
    line = f"line {piece.line}" if (piece.line or 0) > 1 and piece.problem else None
    return ", ".join(filter(None, (piece.source, piece.time, delay, line)))
