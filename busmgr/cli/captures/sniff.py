"""Carrying out `busmgr sniff`."""

import asyncio
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.metadata import version

from busmgr.bus import Bus
from busmgr.cli.captures.recording import Recording
from busmgr.cli.captures.text import formatter
from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.line_writer import LineWriter
from busmgr.cli.shared.report import Report
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.commissioning.captures.changes import Changes
from busmgr.commissioning.captures.listener import Listener
from busmgr.commissioning.captures.piece import Piece
from busmgr.readers import Reader
from busmgr.readers.toolkit import find_toolkit

_PIECES_A_WRITE = 50
_MOST_ADDRESSES = 40
_NOTHING_FITS = "check the model, the speed and the A/B polarity"


def run_sniff(
    bus: Bus,
    model: type[Reader],
    output: str | None,
    duration: float | None,
    *,
    force: bool,
    changes: bool,
    as_json: bool,
) -> None:
    toolkit, report = find_toolkit(model), Report(as_json)
    tally, recording = _Tally(), None
    with ExitStack() as stack:
        if output is not None:
            # The port's name is left out: it may tell strangers of a site's network.
            about = {"busmgr": version("busmgr"), "model": model.model, "baudrate": bus.baudrate}
            recording = stack.enter_context(Recording(output, about, force=force))
        writer = stack.enter_context(LineWriter(sys.stdout))
        screen = _Screen(writer, Changes() if changes else None, as_json)

        def show(pieces: Sequence[Piece]) -> None:
            if recording is not None:
                recording.add(pieces)
            tally.add(pieces)
            screen.add(pieces)

        listener = Listener(toolkit, show)
        run_until_stopped(
            lambda: listener.listen(bus, report.note),
            writer.wait_closed,
            asyncio.Event().wait if duration is None else lambda: asyncio.sleep(duration),
        )
        screen.finish()
    if screen.dropped:
        report.note(f"The output was not read fast enough: {screen.dropped} pieces were left out.")
    if recording is not None and recording.is_started:
        older = f", and what came before it in {recording.older}" if recording.has_older else ""
        report.note(f"Saved {recording.path}{older}. Keys are hidden in it; card numbers are not.")
    if not tally.kinds:
        fail(
            "nothing was heard; check the wiring, and that the controller runs", Status.NOBODY_THERE
        )
    if tally.kinds.keys() <= {"unknown", "control"}:
        fail(f"no whole {model.model} frame was heard; {_NOTHING_FITS}")
    report.note(tally.summary())


class _Screen:
    """Never waits for its reader, since the line does not."""

    def __init__(self, writer: LineWriter, changes: Changes | None, as_json: bool) -> None:
        self.dropped = 0
        self._writer = writer
        self._changes = changes
        self._format = formatter(sys.stdout, as_json)

    def add(self, pieces: Sequence[Piece]) -> None:
        self._write(pieces if self._changes is None else list(self._changes.filter(pieces)))

    def finish(self) -> None:
        if self._changes is not None:
            self._write(self._changes.flush())

    def _write(self, pieces: Sequence[Piece]) -> None:
        for start in range(0, len(pieces), _PIECES_A_WRITE):
            some = pieces[start : start + _PIECES_A_WRITE]
            if not self._writer.offer("\n".join(map(self._format, some))):
                self.dropped += len(some)


class _Tally:
    def __init__(self) -> None:
        self.kinds: Counter[str] = Counter()
        self._bad = self._stray = 0
        self._addresses: set[int] = set()

    def add(self, pieces: Sequence[Piece]) -> None:
        for piece in pieces:
            self.kinds[piece.kind] += 1
            if piece.checksum_at is not None:
                self._bad += 1
            elif piece.kind == "unknown":
                self._stray += piece.size
            elif piece.kind == "request" and piece.address is not None:
                self._addresses.add(piece.address)  # no model has more than 16 bits of them

    def summary(self) -> str:
        text = (
            f"Requests: {self.kinds['request']}. Replies: {self.kinds['reply']}. "
            f"Bad checksums: {self._bad}. Stray bytes: {self._stray}."
        )
        if addresses := sorted(self._addresses):
            more = " and more" if len(addresses) > _MOST_ADDRESSES else ""
            text += f" Addresses asked: {', '.join(map(str, addresses[:_MOST_ADDRESSES]))}{more}."
        return text
