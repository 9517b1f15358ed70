"""Carrying one exchange at a time over an open port, from the loop's callbacks."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from busmgr._log import Log
from busmgr.bus.alarm import TICK, Alarm, clock_of
from busmgr.bus.counters import Counters
from busmgr.bus.echo import EchoFilter
from busmgr.bus.exchange import Discarded, Done, Exchange, Send, Step
from busmgr.bus.ports.port import Port
from busmgr.bus.settings import LineSettings, Timing
from busmgr.errors import ReaderError

# A timer this late means that the loop, or the whole machine, was held up.
_LOOP_STALL = 0.02


@dataclass(frozen=True, slots=True)
class Miss:
    """An attempt that got no valid reply."""

    delivered: bool
    waited: float
    discarded: Discarded
    cut_short: bool


Outcome = Done[Any] | Miss | Exception


class Party(Protocol):
    """The reader that an exchange is with."""

    name: str
    counters: Counters


class Wire:
    """Sends what an exchange asks for, feeds it what comes back, and keeps its two timeouts."""

    _party: Party
    _timing: Timing
    started: float
    """When the latest exchange began."""
    patience = math.inf
    """The device time that the next exchange gets, between a command's usual and its longest."""
    slow_time: float | None = None
    """What the latest exchange took where that was more than usual, or else 0.

    None if it had no usual time.
    """

    def __init__(
        self,
        port: Port,
        settings: LineSettings,
        log: Log,
        on_end: Callable[[Exchange[Any], Outcome, float], None],
    ) -> None:
        loop = asyncio.get_running_loop()
        self.port = port
        self.echo = EchoFilter(settings.echo)
        self.exchange: Exchange[Any] | None = None
        self.last_heard = float("-inf")
        self._log = log
        self._on_end = on_end
        self._clock = clock_of(loop)
        self._alarm = Alarm(loop, self._check_time)
        self._postponed: Send | None = None
        self._deadline = self._reply_time = self._reply_due = 0.0
        self._usual_time: float | None = None
        self._extended = self._cut_short = self._unsent = False
        self.configure(settings)

    def configure(self, settings: LineSettings) -> None:
        self.gap = settings.gap
        self._character_time = settings.character_time
        self._allowance = settings.allowance
        self._tracing = settings.trace

    def begin(
        self, exchange: Exchange[Any], party: Party, timing: Timing, now: float, not_before: float
    ) -> None:
        self.exchange, self._party, self._timing, self.started = exchange, party, timing, now
        self._cut_short, self.slow_time, self._usual_time = False, None, None
        exchange.discarded = Discarded()
        try:
            request = exchange.start()
        except Exception as error:
            self._end(exchange, error, now)
        else:
            self._unsent = now < not_before
            if self._unsent:
                self._postpone(request, not_before)
            else:
                self._send(exchange, request, now)

    def hear(self, data: bytes) -> bool:
        """Take bytes from the port. Returns whether an exchange was listening."""
        now = self.last_heard = self._clock()
        exchange = self.exchange
        if exchange is None or self._unsent:
            return False
        if not (data := self.echo.strip(data)) or not self._advance(exchange, now, data):
            self._alarm.ring_by(self._due(exchange))
        return True

    def stop(self) -> None:
        """Drop the exchange in flight without reporting its end."""
        self.exchange = self._postponed = None
        self._alarm.cancel()

    def _advance(
        self, exchange: Exchange[Any], now: float, event: bytes | Callable[[], Step[Any]]
    ) -> bool:
        """Give the exchange bytes or a timeout. Returns whether that ended the current wait."""
        step: Step[Any] | Exception
        try:
            step = exchange.feed(event) if isinstance(event, bytes) else event()
        except ReaderError as refusal:
            step = refusal.with_traceback(None)  # or every empty poll would leave a cycle behind
        except Exception as error:  # a bug in a driver belongs to the caller too
            step = error
        if step is None:
            return False
        if self._usual_time is not None and isinstance(event, bytes):
            took = now - self._reply_due
            is_slow = took > self._usual_time + self._allowance / 2
            self.slow_time = max(self.slow_time or 0.0, took if is_slow else 0.0)
        if self.echo.echoes is not False and isinstance(event, bytes):
            self.echo.answered(exchange.discarded)
        if not isinstance(step, Send):
            self._end(exchange, step, now)
        elif step.data and now < self.last_heard + self.gap:
            self._postpone(step, self.last_heard + self.gap)
        else:
            self._send(exchange, step, now)
        return True

    def _postpone(self, request: Send, until: float) -> None:
        self._postponed, self._deadline = request, until
        self._alarm.ring_by(until)

    def _send(self, exchange: Exchange[Any], request: Send, now: float) -> None:
        self._postponed, self._unsent = None, False
        if request.data:
            exchange.sent()
            self.port.write(request.data)
            self.echo.expect(request)
            if self._tracing:
                self._trace("sent", exchange, request.data)
        self._reply_time = request.reply_size * self._character_time
        wire_time = len(request.data) * self._character_time + self._reply_time
        device_time, self._usual_time = request.device_time, request.usual_time
        if request.usual_time is not None:
            device_time = min(device_time, max(request.usual_time, self.patience))
            self._reply_due = now + wire_time
        wait = self._timing.packet_timeout
        if wait is None or request.fixed_wait:
            wait = wire_time + device_time + self._allowance
        self._deadline = now + wait
        self._extended = False
        self._alarm.ring_by(self._deadline)

    def _due(self, exchange: Exchange[Any]) -> float:
        if self._postponed is None and (exchange.mid_frame or self.echo.held):
            return min(self._deadline, self.last_heard + self._timing.byte_timeout)
        return self._deadline

    def _check_time(self) -> None:
        exchange = self.exchange
        if exchange is not None and self._clock() >= self._due(exchange) - TICK:
            self.port.take_in()  # a busy loop is not a dead reader
            now = self._clock()
            if self.exchange is exchange and now >= self._due(exchange) - TICK:
                self._time_up(exchange, now)
        if self.exchange is not None:
            self._alarm.ring_by(self._due(self.exchange))

    def _time_up(self, exchange: Exchange[Any], now: float) -> None:
        if self._postponed is not None:
            self._send(exchange, self._postponed, now)
            return
        unfinished = exchange.mid_frame or bool(self.echo.held)
        if unfinished and now >= self.last_heard + self._timing.byte_timeout - TICK:
            self._abandon_frame(exchange, now)
        elif not self._extended and (unfinished or now > self._deadline + _LOOP_STALL):
            # Sending into a reply would destroy both. Only once, so that babble cannot hold on.
            self._extended = True
            self._deadline = now + self._reply_time + self._timing.byte_timeout
        elif not (
            (unfinished and self._abandon_frame(exchange, now))
            or self._advance(exchange, now, exchange.expired)
        ):
            miss = Miss(exchange.delivered, now - self.started, exchange.discarded, self._cut_short)
            self._end(exchange, miss, now)

    def _abandon_frame(self, exchange: Exchange[Any], now: float) -> bool:
        if (held := self.echo.release()) and self._advance(exchange, now, held):
            return True
        if not exchange.mid_frame:
            return False
        self._cut_short = True
        self._party.counters.byte_timeouts += 1
        return self._advance(exchange, now, exchange.stalled)

    def _end(self, exchange: Exchange[Any], outcome: Outcome, now: float) -> None:
        self.exchange = self._postponed = None
        if self._tracing:
            self._trace_end(exchange, outcome, now)
        counters, discarded, took = self._party.counters, exchange.discarded, now - self.started
        self._on_end(exchange, outcome, now)  # first, because the line is idle until it returns
        counters.exchanges += 1
        counters.busy_seconds += took
        counters.noise_bytes += discarded.noise_bytes
        counters.bad_frames += discarded.bad_frames
        counters.stray_frames += discarded.stray_frames

    def _trace_end(self, exchange: Exchange[Any], outcome: Outcome, now: float) -> None:
        # What was discarded is only counted: it may be the late reply to a secret command.
        details = {"ms": round((now - self.started) * 1000, 1), **vars(exchange.discarded)}
        if isinstance(outcome, Miss):
            self._trace("no reply", exchange, b"", **details)
            return
        status = (
            outcome.status
            if isinstance(outcome, ReaderError)
            else getattr(outcome, "refusal", None)
        )
        if status is not None:
            details["status"] = getattr(status, "name", status)
        self._trace("received", exchange, exchange.reply, **details)

    def _trace(self, event: str, exchange: Exchange[Any], frame: bytes, **details: Any) -> None:
        operation = exchange.operation
        if frame:
            hidden = f"<{len(frame)} bytes hidden>"
            details["frame"] = hidden if operation.secret else frame.hex(" ").upper()
        self._log.trace(event, reader=self._party.name, command=operation.name, **details)
