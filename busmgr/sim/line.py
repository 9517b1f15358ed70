"""A simulated line: its readers, its faults, and a connection to it in memory."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Literal, Protocol, TypeVar

from busmgr.bus.ports.port import Port, Receiver
from busmgr.bus.settings import LineSettings
from busmgr.errors import LineDownError
from busmgr.sim.faults import Burst, Fault
from busmgr.sim.medium import Medium
from busmgr.sim.reader import HISTORY, SimReader

R = TypeVar("R", bound=SimReader)
Echo = Literal["whole", "bytewise", "joined"]

# A reader that is asked faster than it can answer overruns, as a real one's buffer would.
_MOST_OWED = 64
_LONGEST_BACKLOG = 0.1
READ_SIZE = 512
"""The most that a host should take from its client at a time."""


class Host(Protocol):
    """The master's end of the line."""

    @property
    def baudrate(self) -> int | None:
        """None if it is whatever the line's is."""

    def deliver(self, data: bytes) -> None: ...


@dataclass(eq=False)
class Injection:
    """A fault that is switched on. `hits` counts the times it has struck."""

    fault: Fault
    reader: SimReader | None
    command: str | None
    times: int | None
    every: int
    chance: float
    hits: int = 0
    _seen: int = 0

    def stop(self) -> None:
        """Switch the fault off."""
        self.times = self.hits

    def strikes(self, reader: SimReader, command: str | None, random: Random) -> bool:
        """Whether the fault applies this time."""
        if self.times == self.hits or self.reader not in (None, reader):
            return False
        if self.command not in (None, command):
            return False
        self._seen += 1
        strikes = self._seen % self.every == 0 and random.random() < self.chance
        self.hits += strikes
        return strikes


class SimLine:
    """Readers on one pair of wires. Pass it to `open_bus` in place of a port, or serve it."""

    is_gateway = False

    def __init__(
        self,
        *readers: SimReader,
        baudrate: int | None = None,
        echo: Echo | None = None,
        name: str = "sim",
        seed: int = 0,
    ) -> None:
        """The speed defaults to the first reader's. `seed` fixes every random choice."""
        if baudrate is None and readers:
            baudrate = readers[0].baudrate or readers[0].handle.factory_baudrate
        self.baudrate = baudrate or 115200
        self.echo = echo
        """How the host hears its own requests: at once, a byte at a time, or with the reply."""
        self.name = name
        self.readers: list[SimReader] = []
        self.requests: deque[bytes] = deque(maxlen=HISTORY)
        """The host's latest writes."""
        self.replies: deque[tuple[SimReader, bytes]] = deque(maxlen=HISTORY)
        """The latest answers, as they were before any fault."""
        self._random = Random(seed)
        self._medium = Medium(self._random)
        self._injections: list[Injection] = []
        self.host: Host | None = None
        self._plugged = True
        self._busy_until: dict[SimReader | None, float] = {}
        self._owed: defaultdict[SimReader, deque[float]] = defaultdict(
            lambda: deque(maxlen=_MOST_OWED)
        )
        """When each reader's latest answers end."""
        self.heard_at: float | None = None
        """When the bytes that readers are now hearing came off the wire."""
        self._held_echo = b""
        for reader in readers:
            self.add(reader)

    @property
    def collisions(self) -> int:
        """How many transmissions have run into another."""
        return self._medium.collisions

    def add(self, reader: R) -> R:
        """Connect a reader, and return it."""
        reader.line = self
        reader.baudrate = reader.baudrate or self.baudrate
        self.readers.append(reader)
        if self.host is not None:
            reader.host_connected()
        return reader

    def inject(
        self,
        fault: Fault,
        *,
        reader: SimReader | None = None,
        command: str | None = None,
        times: int | None = None,
        every: int = 1,
        chance: float = 1.0,
    ) -> Injection:
        """Switch a fault on: for every reader and command and for good, unless narrowed down.

        `command` is the manual's name. `times` limits the hits; `every` and `chance` thin them.
        """
        if every < 1 or not 0 <= chance <= 1 or (times is not None and times < 0):
            raise ValueError("every must be 1 or more, chance from 0 to 1, and times 0 or more")
        injection = Injection(fault, reader, command, times, every, chance)
        self._injections = [other for other in self._injections if other.times != other.hits]
        self._injections.append(injection)
        return injection

    def unplug(self) -> None:
        """Pull the in-memory adapter out."""
        self._plugged = False
        if isinstance(host := self.host, _MemoryPort):
            self.host = None
            host.receiver.connection_lost(OSError("the device was disconnected"))

    def plug(self) -> None:
        """Put the in-memory adapter back."""
        self._plugged = True

    async def connect(self, receiver: Receiver, settings: LineSettings) -> Port:
        """Open the in-memory adapter, as `open_bus` does."""
        if not self._plugged or self.host is not None:
            raise LineDownError(f"{self.name} is {'in use' if self._plugged else 'unplugged'}")
        port = _MemoryPort(self, receiver, settings.baudrate)
        self.attach_host(port)
        return port

    # For hosts.

    def attach_host(self, host: Host) -> None:
        """Make this the master's end of the line."""
        self.host = host
        for reader in self.readers:
            reader.host_connected()

    def detach_host(self, host: Host) -> None:
        """Leave the line without a master, if this is the one."""
        if self.host is host:
            self.host = None

    def hold_back(self, pause: Callable[[], object], resume: Callable[[], object]) -> None:
        """Have a host read no faster than the wire carries, so that a flood blocks its writer."""
        loop = asyncio.get_running_loop()
        if (until := self._busy_until.get(None, 0.0) - _LONGEST_BACKLOG) > loop.time():
            pause()
            loop.call_at(until, resume)

    def from_host(self, data: bytes) -> None:
        """Put the host's bytes on the wire, after any that are still going out."""
        self.requests.append(data)
        now, speed = asyncio.get_running_loop().time(), self._host_speed()
        start = max(now, self._busy_until.get(None, now))

        def arrive(piece: bytes, at: float) -> None:
            self._echo(piece)
            self.heard_at = at
            for reader in self.readers:
                reader.receive(piece, speed, at)
            self.heard_at = None

        self._held_echo = b""
        self._busy_until[None] = self._medium.carry(data, start, speed, arrive)

    # For readers.

    def lets_through(self, reader: SimReader, command: str) -> bool:
        """Whether a command reaches its reader, or a fault swallows it."""
        return not self._striking(reader, command, lambda fault: fault.swallows_request())

    def carry_answer(
        self, reader: SimReader, data: bytes, delay: float, command: str | None
    ) -> float:
        """Send a reader's answer after `delay` seconds. Returns when it will have ended."""
        # Timed from when the request ended, so that a late timer does not slow the line down.
        now = self.heard_at or asyncio.get_running_loop().time()
        if len(owed := self._owed[reader]) == _MOST_OWED and owed[0] > now:
            return owed[-1]
        self.replies.append((reader, data))
        bursts = [Burst(delay, data)]
        for fault in self._striking(reader, command, lambda fault: not fault.swallows_request()):
            bursts = _without_empty(fault.distort(bursts, reader, self._random)) if bursts else []
        cuts, speed = reader.power_cuts, reader.baudrate or self.baudrate

        def arrive(piece: bytes, at: float) -> None:
            if reader.power_cuts == cuts:
                heard = piece if speed == self._host_speed() else self._random.randbytes(len(piece))
                echo, self._held_echo = self._held_echo, b""
                self._to_host(echo + heard)

        at = max(now, self._busy_until.get(reader, now))
        for pause, part in bursts:
            at = self._busy_until[reader] = self._medium.carry(part, at + pause, speed, arrive)
        owed.append(at)
        return at if bursts else at + delay

    def _striking(
        self, reader: SimReader, command: str | None, applies: Callable[[Fault], bool]
    ) -> list[Fault]:
        return [
            injection.fault
            for injection in self._injections
            if applies(injection.fault) and injection.strikes(reader, command, self._random)
        ]

    def _echo(self, data: bytes) -> None:
        if self.echo == "joined":
            self._held_echo += data
        elif self.echo == "whole":
            self._to_host(data)
        elif self.echo == "bytewise":
            for value in data:
                self._to_host(bytes([value]))

    def _to_host(self, data: bytes) -> None:
        if self.host is not None:
            self.host.deliver(data)

    def _host_speed(self) -> int:
        return (self.host and self.host.baudrate) or self.baudrate


class _MemoryPort:
    def __init__(self, line: SimLine, receiver: Receiver, baudrate: int) -> None:
        self.receiver = receiver
        self.baudrate = baudrate
        self._line = line

    def deliver(self, data: bytes) -> None:
        self.receiver.data_received(data)

    def write(self, data: bytes) -> None:
        if self._line.host is self:
            self._line.from_host(data)

    def take_in(self) -> None:
        """Nothing waits: bytes are handed over as they arrive."""

    def set_baudrate(self, baudrate: int) -> None:
        self.baudrate = baudrate

    async def aclose(self) -> None:
        self._line.detach_host(self)


def _without_empty(bursts: list[Burst]) -> list[Burst]:
    """Drop empty bursts, keeping their pauses."""
    kept, waited = [], 0.0
    for pause, data in bursts:
        waited += pause
        if data:
            kept.append(Burst(waited, data))
            waited = 0.0
    return kept
