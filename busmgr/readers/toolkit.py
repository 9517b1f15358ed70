"""What the commissioning commands need to know about a wire protocol.

A driver works without a toolkit. One is found by its model's name, and only when a command asks.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from busmgr.bus import Bus, Discarded
from busmgr.errors import ConfigError, UnsupportedError
from busmgr.readers.command import Command
from busmgr.readers.framing import Deframer, Parser
from busmgr.readers.handle import Reader
from busmgr.readers.models import Registry
from busmgr.readers.probe import Probe, SkimStep

F = TypeVar("F")

# Fewer stray bytes than this are a transceiver turning round, not a spoilt reply.
_SHORTEST_GARBLE = 4


@dataclass(frozen=True, slots=True)
class Frame:
    """A frame that was overheard."""

    kind: Literal["request", "reply", "control"]
    name: str | None
    """The command's, or None if that cannot be told."""
    data: bytes = field(default=b"", repr=False)
    address: int | None = None
    secret: bool = True
    """Whether `data` may hold a key."""
    command: Command[Any] | None = None
    refusal: str | None = None
    value: object = field(default=None, repr=False)
    """What a reply's data means."""
    answered_in_parts: bool = False
    """Whether this request may get several replies."""


def request_frame(
    command: Command[Any] | None, code: bytes, data: bytes, address: int | None = None
) -> Frame:
    """`command` is None if `code` is not a known one."""
    if command is None:
        return Frame("request", f"unknown command {code.hex(' ').upper()}", data, address)
    return Frame("request", command.name, data, address, command.secret, command)


def reply_frame(
    command: Command[Any] | None, refusal: object, data: bytes, address: int | None = None
) -> Frame:
    """`command` is what it seems to answer. Data that does not fit that command stays secret."""
    value, secret = None, True
    if command is not None and refusal is None:
        with suppress(ValueError, struct.error):
            value, secret = command.decode(data), command.secret
    name = None if command is None else command.name
    said = None if refusal is None else str(refusal)
    return Frame("reply", name, data, address, secret, command, said, value)


@dataclass(frozen=True, slots=True)
class Answer:
    """One reader's sign of life."""

    address: int | None
    """None if the reply does not say."""
    version: str | None = None
    serial_number: bytes | None = None


@dataclass(frozen=True, slots=True)
class Heard:
    """All that one question brought."""

    answers: Sequence[Answer] = ()
    junk: int = 0
    """Bytes that were part of no frame."""
    complete: bool = False
    """Whether every reader had a turn of its own, so that trying all addresses is needless."""
    unaddressed: bool = False
    """Whether what answered obeys every request, so that asking by address is pointless."""

    @property
    def garbled(self) -> bool:
        """Whether enough was spoilt to suggest a collision."""
        return self.junk >= _SHORTEST_GARBLE


def sift(
    data: bytes, start: bytes, parse: Parser[F], interpret: Callable[[F], Answer | None]
) -> Heard:
    """The answers among some bytes. `interpret` gives None for a frame that is not one."""
    deframer = Deframer(start, parse, Discarded())
    answers = map(interpret, deframer.feed(data) + deframer.abandon())
    return Heard([answer for answer in answers if answer], deframer.discarded.noise_bytes)


class PollCost(NamedTuple):
    """One poll of an empty field."""

    size: int
    """Bytes on the wire, both ways."""
    turns: int = 1
    """How often the host sends and then waits."""
    search_time: float = 0.0
    """Seconds that the manual says the reader spends on its field."""


class Toolkit:
    """Supply what the protocol allows. Whatever a search sends must change nothing."""

    models: ClassVar[Sequence[type[Reader]]]
    """The handles that speak this protocol, the plainest first."""
    poll_cost: ClassVar[PollCost | None] = None

    def handle(
        self, model: type[Reader], bus: Bus, address: int | None, key_file: str | None = None
    ) -> Reader:
        """A handle for changing a reader's settings."""
        if key_file is not None:
            raise ValueError(f"the {model.model} has no key of its own; leave out --key-file")
        return model(bus, address)

    # Configs

    shared_line_keys: ClassVar[Mapping[str, object]] = {}
    """Config keys that make a poll quicker, for a reader that has neighbours."""
    key_remarks: ClassVar[Mapping[str, str]] = {}
    """What a user should know about each key that `scan` writes or `check` suggests."""

    def config_keys(self, name: str) -> dict[str, object]:
        """What the config of a reader of this name needs, besides its line, model and address."""
        return {}

    def poll_cost_with(self, keys: Mapping[str, object]) -> PollCost | None:
        """`poll_cost` for a reader with these config keys."""
        return self.poll_cost

    # Decoding

    checksum_from_end: ClassVar[int | None] = 2
    """Where a frame's checksum byte is, 1 being its last byte. None if there is none."""
    shortest_secret: ClassVar[int] = 4
    """A secret frame with fewer bytes of data than this holds no key or PIN, and is shown."""

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        """A `Parser` for both directions. `asked` is the request that still awaits its reply."""
        raise self._cannot("decode frames")

    def dissect_as(
        self, kind: Literal["request", "reply"], buffer: bytes, asked: Frame | None
    ) -> tuple[Frame, int] | None:
        """`dissect` where a capture gives the direction. For frames that do not show their own."""
        return self.dissect(buffer, asked)

    # Searching

    obeys_noise: ClassVar[bool] = False
    """Whether it acts on bytes in others' frames, so that it must be ruled out before them."""
    extra_patience: ClassVar[float] = 0.0
    """Seconds that its readers may take to answer, beyond the probe's patience."""
    mixes: ClassVar[bool] = True
    """Whether its readers can share a line with those of other protocols."""

    async def roll_call(self, probe: Probe) -> Heard:
        """Ask every reader at once."""
        return await self.call(probe, self.models[0].broadcast_addresses[0])

    def quick_roll_call(self, baudrate: int) -> Sequence[SkimStep]:
        """Requests that draw some sound from any reader, even if one is lost; see `Probe.skim`.

        Supplying them makes a scan far quicker. It also lets greetings follow each other without
        a wait, so the reply to a greeting must be longer than the greeting.
        """
        return ()

    def greeting(self, address: int) -> bytes:
        """The request for one reader's version."""
        raise self._cannot("be searched for")

    def answers_in(self, data: bytes) -> Heard:
        """The replies to `greeting`; see `sift`."""
        raise self._cannot("be searched for")

    def likely_addresses(self) -> Sequence[int]:
        """Those that a search tries one by one."""
        return self.models[0].addresses

    async def ask_serial_number(self, probe: Probe, address: int) -> Heard | None:
        """None if the protocol has no serial numbers."""
        return None

    def model_of(self, version: str | None) -> type[Reader] | None:
        """None if the version does not tell this protocol's models apart."""
        return self.models[0]

    async def call(self, probe: Probe, address: int | None) -> Heard:
        """Greet one reader, or with None the only one, and give it all the time it may need."""
        if address is None:
            return await self.roll_call(probe)
        wait = probe.patience + self.extra_patience
        data = await probe.ask(self.greeting(address), wait, until=self.is_answered)
        return self.answers_in(data)

    def is_answered(self, data: bytes) -> bool:
        """Whether these bytes hold a whole reply to `greeting`."""
        return bool(self.answers_in(data).answers)

    # Changing settings. The caller checks the result, so a lost reply needs no care here.

    addressed_as: ClassVar[str | None] = None
    """The model that a reader with no address turns into when it is given one."""

    def serial_number(self, text: str) -> bytes:
        """Check one that a user has typed."""
        raise ValueError("this model cannot be picked by serial number; use its address")

    async def set_address(self, reader: Any, address: int, serial_number: bytes | None) -> None:
        """Tell a reader its new address, through the result of `handle`."""
        if not hasattr(reader, "set_address"):
            raise self._cannot("change its address")
        await reader.set_address(address)

    async def set_baudrate(self, reader: Any, baudrate: int) -> None:
        """Tell a reader its new speed, in baud."""
        if not hasattr(reader, "set_baudrate"):
            raise self._cannot("change its speed")
        await reader.set_baudrate(baudrate)

    speed_needs_restart: ClassVar[bool] = False
    """Whether a new speed applies only after a power cycle."""
    forgets_speed: ClassVar[Sequence[type[Reader]]] = ()
    """The models that return to their factory speed at power-off."""

    def _cannot(self, what: str) -> UnsupportedError:
        return UnsupportedError(f"the {self.models[0].model} cannot {what}")


# In the order of a search: a protocol comes before those whose frames could leave it confused.
TOOLKITS = Registry(
    "busmgr.toolkits",
    {
        "acg-dual-ascii": "busmgr.readers.acg.toolkit:AsciiToolkit",
        "acg-dual": "busmgr.readers.acg.toolkit:BinaryToolkit",
        "rhmmf1rw": "busmgr.readers.rhmmf1rw.toolkit:RhToolkit",
        "rfid-m1": "busmgr.readers.rfid_m1.toolkit:M1Toolkit",
        "cr500": "busmgr.readers.aabb.toolkit:AabbToolkit",
        "sl500": "busmgr.readers.aabb.toolkit:AabbToolkit",
        "osdp": "busmgr.readers.osdp.toolkit:OsdpToolkit",
    },
)


def all_toolkits() -> list[Toolkit]:
    return [kind() for kind in dict.fromkeys(map(TOOLKITS.load, TOOLKITS.names()))]


def find_toolkit(model: type[Reader]) -> Toolkit:
    try:
        toolkit: Toolkit = TOOLKITS.load(model.model)()
    except ConfigError as error:
        if error.__cause__ is not None:
            raise  # there is one, but its package is broken
        raise UnsupportedError(f"the {model.model} driver has no toolkit for this") from None
    return toolkit
