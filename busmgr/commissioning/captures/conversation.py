"""Decoding a whole capture: which way to read it, which ports matter, and who is speaking."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal

from busmgr.commissioning.captures.capture import MISSING, Capture, Chunk, Direction, Stream, where
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.captures.piece import Piece
from busmgr.commissioning.captures.scanner import Roles, Scanner
from busmgr.readers.toolkit import Toolkit

_SAMPLE = 8192
_CONVINCING = 0.9
_MOST_NAMED = 3


def best_reading(readings: Iterable[Capture | ValueError], toolkit: Toolkit) -> Capture:
    """The one with most of its bytes in frames. An error stands unless frames overrule it."""
    best: Capture | ValueError | None = None
    best_share = 0.0
    for reading in readings:
        share = 0.0 if isinstance(reading, ValueError) else _share_in_frames(reading, toolkit)
        if isinstance(reading, Capture) and reading.is_guess and share < 0.5:
            continue
        if best is None or share > best_share:
            best, best_share = reading, share
        if share >= _CONVINCING:
            break
    if not isinstance(best, Capture):
        raise best or ValueError("there is no hex in the input; give bytes such as AA BB 05 00")
    return best


def decode_capture(
    capture: Capture, toolkit: Toolkit, remark: Callable[[str], None]
) -> Iterator[Piece]:
    """Its pieces in order. Offsets count the bytes of all directions together."""
    by_source: dict[str | None, list[Chunk]] = defaultdict(list)
    for chunk in capture.chunks:
        by_source[chunk.source].append(chunk)
    if len(by_source) > 1:
        by_source = _with_frames(by_source, toolkit, remark)
    if gaps := [
        chunk.line
        for chunk in capture.chunks
        if chunk.source in by_source and chunk.withheld and chunk.withheld.problem == MISSING
    ]:
        remark(f"Bytes are missing {where(gaps)}; {capture.if_bytes_are_missing}.")
    conversations = {name: _Conversation(chunks, toolkit) for name, chunks in by_source.items()}
    offset = 0
    for chunk in capture.chunks:
        for piece in conversations[chunk.source].step() if chunk.source in by_source else ():
            moved = piece if piece.offset == offset else piece.moved_to(offset)
            yield replace(moved, source=chunk.source) if len(by_source) > 1 else moved
            offset += piece.size


class _Conversation:
    """The chunks of one port. Each direction is a stream, so that a frame may be interrupted."""

    def __init__(self, chunks: Sequence[Chunk], toolkit: Toolkit) -> None:
        self._roles = _roles(chunks, toolkit)
        self._decoder = Decoder(toolkit, self._roles)
        self._steps = self._each_step(chunks)
        self._unechoed = b""

    def step(self) -> Iterable[Piece]:
        """The pieces that the next chunk completes. Use them up before the next step."""
        return next(self._steps)

    def _each_step(self, chunks: Sequence[Chunk]) -> Iterator[Iterable[Piece]]:
        for is_withheld, group in groupby(chunks, lambda chunk: chunk.withheld is not None):
            if is_withheld:
                yield from map(self._withheld, group)
                continue
            run = list(group)
            directions = _carried_on(run)
            streams = {
                each: Stream([c for c, its in zip(run, directions, strict=True) if its == each])
                for each in set(directions)
            }
            ends = dict.fromkeys(streams, 0)
            for chunk, this, after in zip(run, directions, [*directions[1:], "end"], strict=True):
                ends[this] += len(chunk.data)
                yield () if this == after else self._turn(streams[this], ends[this], this)

    def _withheld(self, chunk: Chunk) -> list[Piece]:
        assert chunk.withheld is not None
        self._decoder.pass_over(chunk)
        return [replace(chunk.withheld, line=chunk.line, time=chunk.time and chunk.time.text)]

    def _turn(self, stream: Stream, end: int, direction: Direction | None) -> Iterator[Piece]:
        """All that went one way before anything went the other."""
        start, role = stream.position, self._roles.get(direction)
        echo, self._unechoed = self._unechoed, stream.data[start:end] if role == "request" else b""
        if role is None and echo and stream.data.startswith(echo, start):
            stream.position += len(echo)
            chunk = stream.chunk_at(start)
            time = chunk.time.text if chunk.time else None
            yield Piece(start, len(echo), "control", None, "echo", line=chunk.line, time=time)
        yield from self._decoder.read(stream, end)


def _carried_on(chunks: Sequence[Chunk]) -> list[Direction | None]:
    """A chunk with no direction may be the rest of the frame before it."""
    directions: list[Direction | None] = []
    for chunk in chunks:
        directions.append(chunk.direction or (directions[-1] if directions else None))
    return directions


def _roles(chunks: Sequence[Chunk], toolkit: Toolkit) -> Roles:
    """A capture may be taken at either end, or by a listener, so the frames have the last word."""
    sent, received = (
        [chunk for chunk in chunks if chunk.direction == direction]
        for direction in ("sent", "received")
    )
    out, back = _sure_kinds(sent, toolkit), _sure_kinds(received, toolkit)
    if out == {"reply"} or (back == {"request"} and not out):
        usual: Roles = {"sent": "reply", "received": "request"}
    elif sent:
        usual = {"sent": "request", "received": "reply"}
    else:
        return {}
    if len(out) == 2 and back == {"request"}:
        return {"received": "request"}
    seen: dict[Direction | None, set[Literal["request", "reply"]]] = {"sent": out, "received": back}
    return {direction: kind for direction, kind in usual.items() if seen[direction] <= {kind}}


def _sure_kinds(chunks: Sequence[Chunk], toolkit: Toolkit) -> set[Literal["request", "reply"]]:
    """Of the frames that could not be going the other way. One byte may be a status, or not."""
    kinds: set[Literal["request", "reply"]] = set()
    stream, scanner = _sample(chunks), Scanner(toolkit)
    for span in scanner.spans(stream, min(len(stream.data), _SAMPLE)):
        scanner.expect(None)
        if (frame := span.frame) is None or span.is_damaged:
            continue
        if frame.kind == "request" and frame.command and len(frame.data) != 1:
            kinds.add("request")
        elif frame.kind == "reply" and frame.data and frame.refusal is None:
            kinds.add("reply")
    return kinds


def _sample(chunks: Iterable[Chunk]) -> Stream:
    taken, size = [], 0
    for chunk in chunks:
        taken.append(chunk)
        if (size := size + len(chunk.data)) > _SAMPLE:
            break
    return Stream(taken)


def _share_in_frames(capture: Capture, toolkit: Toolkit) -> float:
    stream = _sample(capture.chunks)
    end = min(len(stream.data), _SAMPLE)
    framed = sum(p.size for p in Decoder(toolkit).read(stream, end) if p.problem is None)
    return framed / max(end, 1)


def _with_frames(
    by_source: dict[str | None, list[Chunk]], toolkit: Toolkit, remark: Callable[[str], None]
) -> dict[str | None, list[Chunk]]:
    """A trace has every model of its site, and strace every file that the program read."""
    kept = {name: chunks for name, chunks in by_source.items() if _has_frames(chunks, toolkit)}
    if not kept or len(kept) == len(by_source):
        return by_source
    others = [
        f"{name} (from line {chunks[0].line})"
        for name, chunks in by_source.items()
        if name not in kept
    ]
    more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
    remark(f"Left out, with no frame of this model: {', '.join(others[:_MOST_NAMED])}{more}.")
    return kept


def _has_frames(chunks: Sequence[Chunk], toolkit: Toolkit) -> bool:
    conversation = _Conversation(chunks, toolkit)
    pieces = (piece for chunk in chunks for piece in conversation.step() if not chunk.withheld)
    # Where there is no checksum, most letters are requests.
    telling = ("request", "reply") if toolkit.checksum_from_end else ("reply",)
    return any(
        piece.kind in telling and piece.command and piece.frame and not piece.problem
        for piece in pieces
    )
