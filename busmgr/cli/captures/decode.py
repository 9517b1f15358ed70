"""Carrying out `busmgr decode`."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator

from busmgr._secrecy import hides_locals
from busmgr.cli.captures.text import formatter
from busmgr.cli.shared.errors import fail
from busmgr.cli.shared.files import as_text, read_bytes
from busmgr.cli.shared.report import Report
from busmgr.commissioning.captures.changes import Changes
from busmgr.commissioning.captures.conversation import best_reading, decode_capture
from busmgr.commissioning.captures.layouts import readings
from busmgr.commissioning.captures.piece import Piece
from busmgr.readers.models import find_model
from busmgr.readers.toolkit import find_toolkit

_LIKE_A_PATH = re.compile(r"/|\.[a-z]", re.I)
_TOO_BIG = "cut the capture down to the part that matters, or give it in parts (split -C 4M)"


@hides_locals
def run_decode(model: str, source: list[str], *, changes: bool, as_json: bool) -> None:
    handle = find_model(model)
    toolkit, report = find_toolkit(handle), Report(as_json)
    raw = _input(source, report)
    capture = best_reading(readings(raw, as_text(raw)), toolkit)
    if capture.layout != "hex":
        report.note(f"Read as {capture.layout}.")
    for remark in capture.remarks:
        report.note(remark)
    seen: Counter[str] = Counter()
    pieces = _counted(decode_capture(capture, toolkit, report.note), seen)
    for text in map(formatter(sys.stdout, as_json), _news(pieces) if changes else pieces):
        print(text)
    print(end="", flush=True)
    if bad := seen["bad"]:
        fail(f"{bad} frame{'s have' if bad > 1 else ' has'} a bad checksum")
    if not seen:
        fail("it shows no bytes sent or received; capture the port while a program is using it")
    if seen.keys() <= {"unknown"}:
        fail(f"there is no whole {handle.model} frame in it; check the model and the speed")


def _input(source: list[str], report: Report) -> bytes:
    first = source[0]
    if source == ["-"]:
        if sys.stdin and sys.stdin.isatty():
            report.note("Paste the capture, then press Ctrl-D.")
        return read_bytes("-", "standard input", if_too_big=_TOO_BIG)
    is_one_word = len(first.split()) == 1
    if len(source) == 1 and (
        os.path.lexists(first) or (is_one_word and _LIKE_A_PATH.search(first))
    ):
        return read_bytes(first, first, if_too_big=_TOO_BIG)
    if all(os.path.lexists(each) and _LIKE_A_PATH.search(each) for each in source):
        raise ValueError("give one file at a time, or join them: cat FILE... | busmgr decode")
    return os.fsencode(" ".join(source))


def _counted(pieces: Iterable[Piece], seen: Counter[str]) -> Iterator[Piece]:
    for piece in pieces:
        seen["bad" if piece.checksum_at is not None else piece.kind] += 1
        yield piece


def _news(pieces: Iterable[Piece]) -> Iterator[Piece]:
    yield from (changes := Changes()).filter(pieces)
    yield from changes.flush()
