"""Finding frames in a noisy stream, and the exchange built on that."""

import struct
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from busmgr.bus import Discarded, Done, Exchange, Send, Step
from busmgr.readers.command import Command

F = TypeVar("F")
T = TypeVar("T")

Parser = Callable[[bytes], tuple[F, int] | None]
"""Reads the frame at the start of a buffer, giving it and its size, or None if more is needed.

It must bound the length it waits for, since that is what bounds the buffer.
"""


class NotAFrameError(Exception):
    """The start byte was a false one."""


class BadFrameError(Exception):
    """It had a frame's shape, and a wrong checksum."""


def xor(data: bytes) -> int:
    total = 0
    for value in data:
        total ^= value
    return total


class Deframer(Generic[F]):
    """Bytes in, frames out. After a false start it looks again from the very next byte."""

    __slots__ = ("_parse", "_start", "buffer", "discarded")

    def __init__(self, start: bytes, parse: Parser[F], discarded: Discarded) -> None:
        """`start` is the first byte of every frame, or empty if frames have no marker."""
        self.buffer = b""
        self.discarded = discarded
        self._start = start
        self._parse = parse

    @property
    def junk(self) -> Discarded:
        """The name under which `discarded` was first released."""
        return self.discarded

    def feed(self, data: bytes) -> list[F]:
        frames = []
        buffer = self.buffer + data
        while buffer:
            if skip := buffer.find(self._start):
                skip = len(buffer) if skip < 0 else skip
                self.discarded.noise_bytes += skip
                buffer = buffer[skip:]
                continue
            try:
                parsed = self._parse(buffer)
            except (NotAFrameError, BadFrameError) as error:
                self.discarded.bad_frames += isinstance(error, BadFrameError)
                self.discarded.noise_bytes += 1
                buffer = buffer[1:]
                continue
            if parsed is None:
                break
            frames.append(parsed[0])
            buffer = buffer[parsed[1] :]
        self.buffer = buffer
        return frames

    def abandon(self) -> list[F]:
        """Give up on the unfinished frame, returning any whole ones that its false start hid."""
        frames = []
        while self.buffer:
            self.discarded.noise_bytes += 1
            self.buffer = self.buffer[1:]
            frames += self.feed(b"")
        return frames


class FramedExchange(Exchange[T], Generic[F, T]):
    """An exchange whose answers are frames. Supply the framing, `request` and `on_frame`."""

    operation: Command[T]
    start_byte: bytes
    _frames: Deframer[F]

    def __init__(self, command: Command[T], arguments: bytes) -> None:
        self.operation = command
        self.arguments = arguments

    @abstractmethod
    def request(self) -> Send:
        """What to send at the start of each attempt."""

    @abstractmethod
    def parse(self, buffer: bytes) -> tuple[F, int] | None:
        """See `Parser`."""

    @abstractmethod
    def on_frame(self, frame: F) -> Step[T]:
        """Match a frame: return `stray()` or `decoded(data)`, or raise the refusal."""

    def start(self) -> Send:
        self._frames = Deframer(self.start_byte, self.parse, self.discarded)
        return self.request()

    @property
    def mid_frame(self) -> bool:
        return bool(self._frames.buffer)

    def feed(self, data: bytes) -> Step[T]:
        return self._handle(self._frames.feed(data))

    def stalled(self) -> Step[T]:
        return self._handle(self._frames.abandon())

    def stray(self) -> Step[T]:
        self.discarded.stray_frames += 1
        return None

    def decoded(self, data: bytes) -> Done[T] | None:
        try:
            return Done(self.operation.decode(data))
        except (ValueError, struct.error):
            self.discarded.bad_frames += 1
            return None

    def _handle(self, frames: list[F]) -> Step[T]:
        step: Step[T] = None
        for frame in frames:
            step = self.on_frame(frame) or step
            if isinstance(step, Done):
                break
        return step
