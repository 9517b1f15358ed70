"""Cutting overheard bytes into frames, damaged frames and the rest.

A key is safe in a frame that the toolkit recognises. Damage takes that away: the key's bytes may
pass for a frame of their own, or for another frame's data. Whatever may be such is marked here.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

from busmgr.commissioning.captures.capture import Direction, Stream, Time
from busmgr.readers.framing import BadFrameError, NotAFrameError, xor
from busmgr.readers.toolkit import Frame, Toolkit

Roles = Mapping[Direction | None, Literal["request", "reply"]]
"""What travels in each direction, for those that carry one kind alone."""

WINDOW = 1600
"""Enough for the longest frame, or for two where one's direction is told from the next."""
_SHORTEST_REQUEST = 5
_KEY_SIZE = 6
_LONGEST_HEADER = 4
_MOST_FAILED_SEARCHES = 20
# Beyond the command's own time: adapters, gateways and the tool that took the times all add some.
_LATE = 2.0


@dataclass(frozen=True, slots=True)
class Span:
    start: int
    end: int
    frame: Frame | None = None
    """None for bytes that cannot safely be said to be anything."""
    is_damaged: bool = False
    right_checksum: int | None = None
    is_suspect: bool = False
    """Whether its data, however short, may be part of a key."""
    delay: float | None = None


def is_noise(data: bytes) -> bool:
    """Whether it is what a transceiver makes as it turns round."""
    return len(data) < 4 and not data.strip(b"\x00\xff")


class Scanner:
    """Remembers the latest request, since most replies do not say what they answer."""

    def __init__(self, toolkit: Toolkit, roles: Roles | None = None) -> None:
        self._toolkit = toolkit
        self._roles = roles or {}
        self._asked: Frame | None = None
        self._asked_at: Time | None = None
        self._request_was_damaged = False
        self._limit = self._failed_searches = 0

    def expect(self, request: Frame | None, time: Time | None = None) -> None:
        """Take the next reply as the answer to this request, or to none."""
        self._asked, self._asked_at, self._request_was_damaged = request, time, False

    def spans(self, stream: Stream, end: int) -> Iterator[Span]:
        """All that starts before `end`. A frame may run past it, and the position then does."""
        while (start := stream.position) < end:
            # Only a checksum can show that what came after an interruption is the same frame.
            ends_here = end - start == 1 and is_noise(stream.data[start:end])
            may_run_on = self._toolkit.checksum_from_end is not None and not ends_here
            self._limit = len(stream.data) if may_run_on else end
            at, in_step = start, True
            self._forget_if_late(stream.chunk_at(at).time)
            while at < end and (found := self._whole_frame(stream, at, in_step)) is None:
                at += 1
                in_step = in_step and is_noise(stream.data[start:at])
            stream.position = at
            if at > start:
                between = self._mended(stream, start, at)
                yield from between or self._remains(stream, start, at)
                # It is read again, since what lay between may have changed what it answers.
                in_step = between is not None
                found = self._whole_frame(stream, at, True) if at < end else None
            if found is not None:
                stream.position += found[1]
                yield self._accept(stream, Span(at, stream.position, found[0]), in_step)

    def _dissect(self, stream: Stream, at: int, buffer: bytes) -> tuple[Frame, int] | None:
        if self._roles and (kind := self._roles.get(stream.chunk_at(at).direction)):
            return self._toolkit.dissect_as(kind, buffer, self._asked)
        return self._toolkit.dissect(buffer, self._asked)

    def _whole_frame(self, stream: Stream, at: int, in_step: bool) -> tuple[Frame, int] | None:
        try:
            found = self._dissect(stream, at, stream.data[at : min(self._limit, at + WINDOW)])
        except (NotAFrameError, BadFrameError):
            return None
        # Amid the remains of a frame, a control character is more likely a byte of its key.
        return found if found and (in_step or found[0].kind != "control") else None

    def _accept(self, stream: Stream, span: Span, in_step: bool) -> Span:
        frame, time = span.frame, stream.chunk_at(span.start).time
        assert frame is not None
        if frame.secret and frame.command is None and (span.is_damaged or not in_step):
            self.expect(None)
            return replace(span, frame=None)  # its very code or status may be a byte of a key
        if frame.kind == "reply":
            if self._request_was_damaged:
                span = replace(span, frame=replace(frame, secret=True))
            if self._asked is not None:
                if frame.name is None:
                    span = replace(span, frame=replace(frame, name=self._asked.name))
                if time and self._asked_at and time.seconds >= self._asked_at.seconds:
                    span = replace(span, delay=round(time.seconds - self._asked_at.seconds, 6))
            if not (self._asked and self._asked.answered_in_parts):
                self.expect(None)
        elif frame.kind == "request":
            self.expect(frame, time)
            self._request_was_damaged = span.is_damaged
        if not frame.secret and len(frame.data) >= _KEY_SIZE and self._has_swallowed(stream, span):
            return replace(span, is_suspect=True)
        return span

    def _has_swallowed(self, stream: Stream, span: Span) -> bool:
        """Whether a wrong length has taken in a secret frame, and the checksum fits by chance."""
        if self._toolkit.checksum_from_end is None:
            return False
        inside = (self._whole_frame(stream, at, False) for at in range(span.start + 1, span.end))
        return any(
            found and found[0].secret and len(found[0].data) >= _KEY_SIZE for found in inside
        )

    def _forget_if_late(self, now: Time | None) -> None:
        asked = self._asked
        if now and self._asked_at and asked and asked.command and not asked.answered_in_parts:
            waited = now.seconds - self._asked_at.seconds
            if waited > asked.command.device_time + _LATE:
                self.expect(None)

    # What lies between whole frames

    def _mended(self, stream: Stream, start: int, end: int) -> list[Span] | None:
        """Frames with a bad checksum, by name, if nothing but noise is out of step with them."""
        spans: list[Span] = []
        at = start
        while at < end:
            if size := self._damaged_size(stream, at, end):
                spans.append(Span(at, at + size, is_damaged=True))
            elif (found := self._whole_frame(stream, at, True)) and at + found[1] <= end:
                spans.append(Span(at, at + found[1], found[0]))
            else:
                noise_from = spans.pop().start if spans and _is_rest(spans[-1]) else at
                if not is_noise(stream.data[noise_from : at + 1]):
                    return None
                spans.append(Span(noise_from, at + 1))
            at = spans[-1].end
        return [self._mend(stream, span) if span.is_damaged else span for span in spans]

    def _remains(self, stream: Stream, start: int, end: int) -> Iterator[Span]:
        may_be_a_request = self._roles.get(stream.chunk_at(start).direction) != "reply"
        if self._toolkit.checksum_from_end is None or (
            may_be_a_request and end - start >= _SHORTEST_REQUEST
        ):
            self.expect(None)
        at = start
        while at < end:
            if size := self._damaged_size(stream, at, end):
                if start < at:
                    yield Span(start, at)
                yield Span(at, at + size, is_damaged=True)
                at = start = at + size
            else:
                at += 1
        if start < end:
            yield Span(start, end)

    def _damaged_size(self, stream: Stream, at: int, end: int) -> int:
        """Of the frame with a bad checksum that starts here, or 0."""
        if self._toolkit.checksum_from_end is None:
            return 0
        buffer = stream.data[at : min(end, at + WINDOW)]

        def is_bad(size: int) -> bool:
            try:
                self._dissect(stream, at, buffer[:size])
            except (NotAFrameError, BadFrameError) as error:
                return isinstance(error, BadFrameError)
            return False

        return bisect_left(range(len(buffer)), True, 1, key=is_bad) if is_bad(len(buffer)) else 0

    def _mend(self, stream: Stream, span: Span) -> Span:
        """Name a frame with a bad checksum by finding the checksum that would be right."""
        raw = stream.data[span.start : span.end]
        place = max(0, len(raw) - (self._toolkit.checksum_from_end or 1))
        # Trying the usual sums first saves time, and finds the full one where several would do.
        usual = [xor(raw[header:place]) for header in (_LONGEST_HEADER, 1, 0)]
        for right in chain(usual, self._every_checksum()):
            with suppress(NotAFrameError, BadFrameError):
                mended = raw[:place] + bytes([right]) + raw[place + 1 :]
                if (found := self._dissect(stream, span.start, mended)) and found[1] == len(raw):
                    harmless = self._is_harmless(
                        found[0], stream.is_one_chunk(span.start, span.end)
                    )
                    span = Span(span.start, span.end, found[0], True, right, not harmless)
                    return self._accept(stream, span, True)
        self.expect(None)
        return span

    def _every_checksum(self) -> Iterator[int]:
        """No byte mends a CRC, so a capture full of bad ones is not searched to its end."""
        if self._failed_searches < _MOST_FAILED_SEARCHES:
            yield from range(256)
            self._failed_searches += 1

    def _is_harmless(self, damaged: Frame, came_alone: bool) -> bool:
        """The damage may be in the code that tells of a key, or may have joined two frames."""
        if not damaged.data or (len(damaged.data) == 1 and not damaged.secret):
            return True
        if damaged.secret:
            return False
        if damaged.kind == "reply":
            if isinstance(damaged.value, str) and "\\" not in damaged.value:
                return True
            if damaged.command and self._asked and self._asked.command is damaged.command:
                return came_alone
        return came_alone and len(damaged.data) < self._toolkit.shortest_secret


def _is_rest(span: Span) -> bool:
    return span.frame is None and not span.is_damaged
