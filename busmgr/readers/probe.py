"""Talking on a line before it is known who is there."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from busmgr.bus import Bus, Done, Exchange, Operation, Repeat, Send, Step, timing
from busmgr.bus.addressing import Address
from busmgr.bus.caller import Caller
from busmgr.errors import LineDownError

T = TypeVar("T")

# The slowest manual allows a simple reply 100 ms. The adapter or the gateway adds its allowance.
_SLOWEST_REPLY = 0.1
_SERIAL_PATIENCE = 0.15
_GATEWAY_PATIENCE = 0.4
# Room for 255 replies back to back. It is also what ends the wait on a line that babbles.
_MOST_BYTES = 8192
_MOST_EXTENSIONS = 500
_KEEP_LISTENING = Send(b"", 0, 0, fixed_wait=True)
# Between the requests of a skim, enough to hear a byte of a reply. A network's jitter needs more.
_SKIM_CHARACTERS = 2
_SERIAL_SKIM_GAP = 0.002
_GATEWAY_SKIM_GAP = 0.025


class SkimStep(NamedTuple):
    """One request of a skim."""

    data: bytes
    wait: float = 0.0
    """Seconds of quiet to follow it. In a roll call, only for replies that come in time slots."""


class Probe:
    """Sends bytes, and returns all that comes back. No handle may be talking meanwhile."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.patience = max(
            _GATEWAY_PATIENCE if bus.is_gateway else _SERIAL_PATIENCE,
            _SLOWEST_REPLY + bus.line.settings.allowance,
        )
        """How long any reader may take to start a simple reply."""
        self.echoes = False
        """Whether a request has come back."""
        self._sent: deque[bytes] = deque(maxlen=16)
        # Not attached to the line: it is no reader, so it takes nobody's address.
        self._caller = Caller(bus.line, "probe", Address("probe", None), {})

    async def set_baudrate(self, baudrate: int) -> None:
        """Change the port's speed. If it refuses, raise `LineDownError` and keep the old one."""
        if baudrate == (old := self.bus.baudrate):
            return
        try:
            self.bus.set_baudrate(baudrate)
            await self.bus.line.connection.confirm_speed()
        except LineDownError:
            self.bus.set_baudrate(old)
            raise

    def wire_time(self, size: int) -> float:
        """Seconds that so many bytes take on the line."""
        return size * self.bus.line.settings.character_time

    async def ask(
        self,
        request: bytes,
        wait: float | None = None,
        *,
        until: Callable[[bytes], bool] = lambda heard: False,
        linger: bool = True,
    ) -> bytes:
        """What is heard within `wait` of the request's end, and then until the line falls quiet.

        `until` cuts the wait short. With `linger`, a second reply close behind is still heard.
        """
        if len(request) > 1 and request not in self._sent:
            self._sent.append(request)
        listening = _Listening(request, self._without_echo, until, linger)
        wait = self.patience if wait is None else wait
        with timing(packet_timeout=self.wire_time(len(request)) + wait):
            raw = await self.run(listening)
        heard = self._without_echo(request, raw)
        self.echoes |= len(heard) < len(raw)
        return heard

    async def skim(self, requests: Iterable[SkimStep], extra_patience: float = 0.0) -> bytes:
        """Send requests close together, and wait only once. It tells whether anyone answers.

        Each is taken from `requests` as it is sent, until the first sound. What is returned may
        have been spoilt by a request.
        """
        settings = self.bus.line.settings
        least = _GATEWAY_SKIM_GAP if self.bus.is_gateway else _SERIAL_SKIM_GAP
        gap = max(least, self.wire_time(_SKIM_CHARACTERS), settings.gap)

        def send(data: bytes, wait: float) -> Send:
            # The line adds its allowance to each wait, and a skim allows for the adapter just once.
            return Send(data, 0, wait - settings.allowance, fixed_wait=True, bare=True)

        sends = (send(data, wait + gap) for data, wait in requests)
        return await self.run(_Skimming(sends, send(b"", self.patience + extra_patience)))

    async def run(self, exchange: Exchange[T]) -> T:
        """Carry out one of a driver's own exchanges."""
        return await self._caller.run(exchange)

    def _without_echo(self, request: bytes, heard: bytes) -> bytes:
        if len(request) == 1:
            # A line that consists of that one character is a reply.
            return heard if heard[1:2] == b"\r" else heard.removeprefix(request)
        for sent in self._sent:  # an echo may be slower than the next request
            heard = heard.replace(sent, b"")
        return heard


class _Unframed(Exchange[bytes]):
    # Secret, because what is overheard could be anything.
    operation = Operation(name="probe", repeat=Repeat.SAFE, secret=True)
    mid_frame = False

    def stalled(self) -> Step[bytes]:
        return None


class _Skimming(_Unframed):
    def __init__(self, sends: Iterator[Send], last_wait: Send) -> None:
        self._sends, self._last_wait = sends, last_wait
        self._echo = self._heard = b""
        self._ending = False

    def start(self) -> Send:
        send = next(self._sends, self._last_wait)
        self._ending = send is self._last_wait
        self._echo += send.data
        return send

    def feed(self, data: bytes) -> Step[bytes]:
        if not self._heard and self._echo.startswith(data):
            self._echo = self._echo[len(data) :]
        else:
            self._heard = (self._heard + data)[:_MOST_BYTES]
            self.hang_up()
        return None

    def expired(self) -> Step[bytes]:
        return Done(self._heard, answered=False) if self._ending else self.start()

    def hang_up(self) -> None:
        self._sends = iter(())


class _Listening(_Unframed):
    def __init__(
        self,
        request: bytes,
        clean: Callable[[bytes, bytes], bytes],
        until: Callable[[bytes], bool],
        linger: bool,
    ) -> None:
        self._request, self._clean, self._until, self._linger = request, clean, until, linger

    def start(self) -> Send:
        self._raw = self._heard = self._heard_before = b""
        self._extensions = 0
        return Send(self._request, 0, 0, bare=True)

    def feed(self, data: bytes) -> Step[bytes]:
        self._raw = (self._raw + data)[:_MOST_BYTES]
        self._heard = self._clean(self._request, self._raw)
        if not self._heard or (self._linger and self._extensions) or not self._until(self._heard):
            return None
        return self.expired() if self._linger else Done(self._raw, answered=False)

    def expired(self) -> Step[bytes]:
        if self._heard == self._heard_before or self._extensions >= _MOST_EXTENSIONS:
            return Done(self._raw, answered=False)
        self._heard_before = self._heard
        self._extensions += 1
        return _KEEP_LISTENING
