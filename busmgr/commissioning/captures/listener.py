"""Decoding a line that another controller runs. Nothing here can send."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import NoReturn

import anyio

from busmgr.bus import Bus
from busmgr.bus.ports.port import Port
from busmgr.commissioning.captures.capture import Chunk, Stream, Time
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.captures.piece import Piece
from busmgr.commissioning.captures.scanner import WINDOW, Scanner, Span, is_noise
from busmgr.errors import LineDownError
from busmgr.readers.toolkit import Toolkit

_TICK = 0.1
# A gateway may stall in the middle of a frame for as long as TCP takes to resend.
_WAIT_FOR_THE_REST = 1.5
_MOST_WAITING = 4 * WINDOW
_REOPEN_EVERY = 1.0


class Listener:
    """Hands `show` the pieces of what it hears, a few at a time, and keeps none."""

    def __init__(self, toolkit: Toolkit, show: Callable[[Sequence[Piece]], None]) -> None:
        self._toolkit = toolkit
        self._decoder = Decoder(toolkit)
        self._show = show
        self._waiting: list[Chunk] = []
        self._offset = self._unread = 0
        self._is_full = asyncio.Event()
        self._last_heard = 0.0
        self._lost: Exception | None = None

    async def listen(self, bus: Bus, remark: Callable[[str], None]) -> NoReturn:
        """Until cancelled. A port that is lost is reopened; one that never opens is an error.

        The bus only describes the port. It is never opened, so its scheduler never runs.
        """
        try:
            port = await self._open(bus)
            remark(f"Listening to {bus.name}. Press Ctrl-C to stop.")
            while True:
                await self._follow(port)
                remark(f"The port was lost ({self._lost}). Until it is back, nothing is heard.")
                self._decoder.pass_over()
                port = await self._reopen(bus)
                remark("Listening again.")
        finally:
            await bus.line.aclose()

    def data_received(self, data: bytes) -> None:
        """For the port."""
        self._last_heard = asyncio.get_running_loop().time()
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        self._waiting.append(Chunk(data, time=Time(now, self._last_heard)))
        self._unread += len(data)
        if self._unread > _MOST_WAITING:  # faster than any line, as from a gateway's backlog
            self._is_full.set()

    def connection_lost(self, exc: Exception | None) -> None:
        """For the port."""
        self._lost = exc or ConnectionError("it was closed")

    async def _open(self, bus: Bus) -> Port:
        self._lost = None
        settings = replace(bus.line.settings, rs485=False, listen_only=True)
        return await bus.line.connection.connector.connect(self, settings)

    async def _reopen(self, bus: Bus) -> Port:
        while True:
            await asyncio.sleep(_REOPEN_EVERY)
            with suppress(LineDownError):
                return await self._open(bus)

    async def _follow(self, port: Port) -> None:
        async with aclosing(port):
            try:
                while self._lost is None:
                    with anyio.move_on_after(_TICK):
                        await self._is_full.wait()
                    self._is_full.clear()
                    port.take_in()  # a busy loop is not a quiet line
                    self._decode(asyncio.get_running_loop().time() - self._last_heard)
            finally:
                port.take_in()
                self._decode(quiet_for=_WAIT_FOR_THE_REST)

    def _decode(self, quiet_for: float) -> None:
        stream = Stream(self._waiting)
        end = len(stream.data) if quiet_for >= _WAIT_FOR_THE_REST else self._safe_end(quiet_for)
        pieces = [p.moved_to(self._offset + p.offset) for p in self._decoder.read(stream, end)]
        self._offset += stream.position
        self._waiting, self._unread = stream.rest(), 0
        if pieces:
            self._show(pieces)

    def _safe_end(self, quiet_for: float) -> int:
        """How far decoding can go without cutting a frame, or parting it from what damaged it."""
        stream = Stream(self._waiting)
        size = len(stream.data)
        spans = [
            span
            for span in Scanner(self._toolkit).spans(stream, size)
            if not is_noise(stream.data[span.start : span.end])
        ]
        if spans and _is_whole(spans[-1]) and quiet_for >= _TICK:
            return size
        ends = (one.end for one, after in pairwise(spans) if self._may_part(one, after))
        end = max(ends, default=0)
        return size - WINDOW if size - end > _MOST_WAITING else end

    def _may_part(self, one: Span, after: Span) -> bool:
        if self._toolkit.checksum_from_end is None:
            return one.frame is not None and one.frame.kind == "reply"
        return _is_whole(one) and _is_whole(after)


def _is_whole(span: Span) -> bool:
    return span.frame is not None and not span.is_damaged
