"""Turning overheard bytes into named commands and replies, with keys hidden."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import Enum

from busmgr.cards import Card
from busmgr.readers import BadFrameError, NotAFrameError
from busmgr.readers.toolkit import Frame, Toolkit

# Two of the longest frames, since one protocol tells a frame's direction from the next.
_WINDOW = 1200
# No key or password is shorter.
_SHORTEST_SECRET = 4
_KEY_SIZE = 6


@dataclass(frozen=True, slots=True)
class Piece:
    """A frame, or a run of bytes that is none. It holds nothing secret."""

    offset: int
    size: int
    kind: str
    """One of "request", "reply", "control" and "unknown"."""
    frame: str | None
    """In hex, or None if it is hidden."""
    command: str | None = None
    address: int | None = None
    status: str | None = None
    data: str | None = None
    value: str | None = None
    problem: str | None = None
    checksum_at: int | None = None
    """The offset of a checksum that is wrong."""

    def meaning(self) -> str:
        """What it carries, in words."""
        data = self.data and f"data {self.data}"
        hidden = "contents hidden" if self.frame is None else None
        return ", ".join(filter(None, (self.status, self.value or data or hidden)))


class Decoder:
    """Remembers the latest request, since most replies do not say what they answer."""

    def __init__(self, toolkit: Toolkit) -> None:
        self._toolkit = toolkit
        self._asked: Frame | None = None

    def pieces(self, stream: bytes) -> Iterator[Piece]:
        at = unknown_from = 0
        while at < len(stream):
            if (piece := self._piece_at(stream, at, unknown_from < at)) is None:
                at += 1
                continue
            if unknown_from < at:
                yield _unknown(stream, unknown_from, at)
            yield piece
            at = unknown_from = at + piece.size
        if unknown_from < at:
            yield _unknown(stream, unknown_from, at)

    def forget(self) -> None:
        """A frame went by unseen."""
        self._asked = None

    def _piece_at(self, stream: bytes, at: int, lost: bool) -> Piece | None:
        buffer = stream[at : at + _WINDOW]
        try:
            parsed = self._toolkit.dissect(buffer, self._asked)
        except NotAFrameError:
            return None
        except BadFrameError:
            return self._damaged(buffer, at)
        # Amid the remains of a frame, a control character is more likely a byte of its key.
        if parsed is None or (lost and parsed[0].kind == "control"):
            return None
        frame, size = parsed
        if lost and self._toolkit.checksum_from_end is None:
            frame = replace(frame, secret=True)  # nothing shows that it is not the tail of another
        return self._describe(frame, buffer[:size], at)

    def _damaged(self, buffer: bytes, at: int) -> Piece | None:
        """Name a frame with a bad checksum by finding the checksum that would mend it."""
        size = next(size for size in range(1, len(buffer) + 1) if self._is_bad(buffer[:size]))
        place = size - (self._toolkit.checksum_from_end or 1)
        for right in self._checksums(buffer[:size], place):
            mended = buffer[:place] + bytes([right]) + buffer[place + 1 : size]
            parsed = self._toolkit.dissect(mended, self._asked)
            assert parsed is not None
            frame = parsed[0]
            if len(frame.data) >= _KEY_SIZE and not self._is_as_expected(frame):
                # The damage may be in the very code that says whether there is a key.
                frame = replace(frame, secret=True)
            piece = self._describe(frame, buffer[:size], at)
            problem = "bad checksum"
            if piece.frame is not None:
                problem += f": {buffer[place]:02X} should be {right:02X}"
            return replace(piece, problem=problem, checksum_at=at + place)
        return None

    def _is_as_expected(self, frame: Frame) -> bool:
        is_text = isinstance(frame.value, str) and "\\" not in frame.value
        asked_for = self._asked is not None and self._asked.command is frame.command
        return frame.kind == "reply" and (is_text or asked_for)

    def _checksums(self, frame: bytes, place: int) -> list[int]:
        """The values that make it valid; first any that holds for a request too, the strictest."""
        found = []
        for value in range(256):
            with suppress(NotAFrameError, BadFrameError):
                mended = frame[:place] + bytes([value]) + frame[place + 1 :]
                if (parsed := self._toolkit.dissect(mended, None)) and parsed[1] == len(frame):
                    found.append((parsed[0].refusal is not None, value))
        return [value for _, value in sorted(found)]

    def _is_bad(self, buffer: bytes) -> bool:
        try:
            self._toolkit.dissect(buffer, self._asked)
        except (NotAFrameError, BadFrameError) as error:
            return isinstance(error, BadFrameError)
        return False

    def _describe(self, frame: Frame, raw: bytes, at: int) -> Piece:
        if frame.kind == "request":
            self._asked = frame
        elif frame.kind == "reply" and not (self._asked and self._asked.answered_in_parts):
            self._asked = None
        hidden = frame.secret and len(frame.data) >= _SHORTEST_SECRET
        return Piece(
            offset=at,
            size=len(raw),
            kind=frame.kind,
            frame=None if hidden else _spaced(raw),
            command=frame.name,
            address=frame.address,
            status=(frame.refusal or "ok") if frame.kind == "reply" else None,
            data=None if hidden else _spaced(frame.data),
            value=None if hidden else _in_words(frame.value),
        )


def _unknown(stream: bytes, start: int, end: int) -> Piece:
    """It may be what is left of a frame that held a key."""
    shown = _spaced(stream[start:end]) if end - start < _SHORTEST_SECRET else None
    problem = "not a whole frame of this model"
    return Piece(start, end - start, "unknown", shown, problem=problem)


def _spaced(data: bytes) -> str:
    return data.hex(" ").upper()


def _in_words(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value} (0x{value:X})" if value > 9 else str(value)
    if isinstance(value, Card):
        return str(value.uid)
    if is_dataclass(value):
        named = ((item.name, _in_words(getattr(value, item.name))) for item in fields(value))
        return ", ".join(f"{name.replace('_', ' ')} {text}" for name, text in named if text)
    if isinstance(value, list | tuple):
        return "; ".join(filter(None, map(_in_words, value)))
    return str(value)
