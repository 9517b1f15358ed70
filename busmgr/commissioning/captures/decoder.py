"""Describing what the scanner finds, and leaving out whatever may be a key."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise

from busmgr.commissioning.captures.capture import Chunk, Direction, Stream
from busmgr.commissioning.captures.piece import Piece, in_words, spaced
from busmgr.commissioning.captures.scanner import Roles, Scanner, Span, is_noise
from busmgr.readers.toolkit import Frame, Toolkit


class Decoder:
    """Follows one line's conversation, which may be given to it in parts."""

    def __init__(self, toolkit: Toolkit, roles: Roles | None = None) -> None:
        self._toolkit = toolkit
        self._scanner = Scanner(toolkit, roles)

    def pieces(self, data: bytes, direction: Direction | None = None) -> Iterator[Piece]:
        """Those in some bytes that came together."""
        return self.read(Stream([Chunk(data, direction=direction)]), len(data))

    def read(self, stream: Stream, end: int) -> Iterator[Piece]:
        """Those that start between the stream's position and `end`."""
        spans = self._scanner.spans(stream, end)
        if self._toolkit.checksum_from_end is None:
            spans = _sound_exchanges(stream, spans)
        for span, following in pairwise(chain(spans, [None])):
            assert span is not None
            frame = span.frame if span.frame and span.frame.kind != "control" else None
            if frame and frame.secret and following and _is_stray(stream, following):
                # A wrong length may have cut its key in two, or it may itself be part of one.
                span = replace(span, frame=frame if frame.command else None, is_suspect=True)
            yield self._describe(stream, span)

    def pass_over(self, chunk: Chunk | None = None) -> None:
        """Bytes went by unseen. `chunk` may say what they were."""
        piece = chunk and chunk.withheld
        if chunk and piece and piece.kind == "request":
            self._scanner.expect(Frame("request", piece.command, address=piece.address), chunk.time)
        elif not (piece and piece.kind == "control"):
            self._scanner.expect(None)

    def _describe(self, stream: Stream, span: Span) -> Piece:
        raw, frame = stream.data[span.start : span.end], span.frame
        chunk = stream.chunk_at(span.start)
        if frame is None:
            shown = is_noise(raw)
            problem: str | None = "not a whole frame of this model"
        else:
            may_hold_key = frame.secret and len(frame.data) >= self._toolkit.shortest_secret
            shown, problem = not (may_hold_key or (span.is_suspect and frame.data)), None
        checksum_at = None
        if span.is_damaged:
            checksum_at = span.end - (self._toolkit.checksum_from_end or 1)
            problem = "bad checksum"
            if shown and span.right_checksum is not None:
                wrong = stream.data[checksum_at]
                problem += f": {wrong:02X} should be {span.right_checksum:02X}"
        return Piece(
            offset=span.start,
            size=len(raw),
            kind=frame.kind if frame else "unknown",
            frame=spaced(raw) if shown else None,
            command=frame.name if frame else None,
            address=frame.address if frame else None,
            status=(frame.refusal or "ok") if frame and frame.kind == "reply" else None,
            data=spaced(frame.data) if frame and shown else None,
            value=in_words(frame.value) if frame and shown else None,
            problem=problem,
            checksum_at=checksum_at,
            line=chunk.line,
            time=chunk.time.text if chunk.time else None,
            delay=span.delay,
        )


def _is_stray(stream: Stream, span: Span) -> bool:
    return span.frame is None and not is_noise(stream.data[span.start : span.end])


def _sound_exchanges(stream: Stream, spans: Iterable[Span]) -> Iterator[Span]:
    """With no checksum, only a reply that fits shows that what led up to it was read rightly."""
    exchange: list[Span] = []
    for span in spans:
        exchange.append(span)
        if span.frame is not None and span.frame.kind == "reply":
            yield from _vetted(stream, exchange)
            exchange = []
    yield from _vetted(stream, exchange)


def _vetted(stream: Stream, exchange: list[Span]) -> list[Span]:
    if any(_is_stray(stream, span) for span in exchange):
        return [Span(exchange[0].start, exchange[-1].end)]
    last = exchange[-1].frame if exchange else None
    if last is None or last.kind != "reply" or _fits(last):
        return exchange
    return [replace(span, is_suspect=True) for span in exchange]


def _fits(reply: Frame) -> bool:
    if reply.refusal is not None:
        return True
    is_understood = reply.value is not None or len(reply.data) < 2
    return is_understood and (reply.command is not None or not reply.secret)
