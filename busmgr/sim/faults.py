"""What goes wrong on real lines. Switch one on with `SimLine.inject`."""

from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from busmgr.sim.reader import SimReader

__all__ = [
    "Babble",
    "Burst",
    "DropReply",
    "DropRequest",
    "Fault",
    "FlipBit",
    "Late",
    "Noise",
    "PullCard",
    "Split",
    "Stray",
    "Truncate",
]


class Burst(NamedTuple):
    """A silence in seconds, then some bytes."""

    pause: float
    data: bytes


class Fault:
    """Subclass it and override `distort` for a fault of your own."""

    def swallows_request(self) -> bool:
        return False

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        """What goes on the wire in place of `reply`, which is never empty."""
        return reply


class DropRequest(Fault):
    """The reader never hears the command."""

    def swallows_request(self) -> bool:
        return True


class DropReply(Fault):
    """The reader obeys, and its answer is lost."""

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        return []


class PullCard(Fault):
    """The reader obeys, then the card leaves and the answer is lost."""

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        reader.remove()
        return []


@dataclass(frozen=True)
class Late(Fault):
    """The answer is held up, and the reader's later answers queue behind it."""

    seconds: float

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        return [Burst(reply[0].pause + self.seconds, reply[0].data), *reply[1:]]


@dataclass(frozen=True)
class Split(Fault):
    """A USB adapter's batching: a pause after `at` bytes, by default a random number."""

    at: int | None = None
    pause: float = 0.016

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        (pause, data), *rest = reply
        at = random.randrange(len(data)) if self.at is None else self.at
        return [Burst(pause, data[:at]), Burst(self.pause, data[at:]), *rest]


@dataclass(frozen=True)
class Noise(Fault):
    """Bytes that appear as the transceivers turn around."""

    before: bytes = b"\x00"
    after: bytes = b""

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        *most, last = [Burst(reply[0].pause, self.before + reply[0].data), *reply[1:]]
        return [*most, Burst(last.pause, last.data + self.after)]


@dataclass(frozen=True)
class Truncate(Fault):
    """The answer stops after `keep` bytes, by default a random number."""

    keep: int | None = None

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        pause, data = reply[0]
        return [
            Burst(pause, data[: random.randrange(len(data)) if self.keep is None else self.keep])
        ]


@dataclass(frozen=True)
class FlipBit(Fault):
    """One bit is inverted: `bit` counts from the start of the answer, and is random by default."""

    bit: int | None = None

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        (pause, data), *rest = reply
        bit = random.randrange(len(data) * 8) if self.bit is None else self.bit
        damaged = bytearray(data)
        damaged[bit // 8 % len(data)] ^= 1 << bit % 8
        return [Burst(pause, bytes(damaged)), *rest]


@dataclass(frozen=True)
class Babble(Fault):
    """Random bytes for this long, in place of the answer."""

    seconds: float = 1.0

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        count = int(self.seconds * (reader.baudrate or 0) / 10)
        return [Burst(reply[0].pause, random.randbytes(count))]


@dataclass(frozen=True)
class Stray(Fault):
    """A frame comes just before the answer: by default, the latest from another reader."""

    frame: bytes | None = None

    def distort(self, reply: list[Burst], reader: "SimReader", random: Random) -> list[Burst]:
        frame = self.frame
        if frame is None:
            history = reversed(reader.line.replies if reader.line else ())
            frame = next((data for sender, data in history if sender is not reader), b"")
        return [Burst(reply[0].pause, frame + reply[0].data), *reply[1:]]
