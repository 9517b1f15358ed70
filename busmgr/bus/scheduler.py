"""The owner of a line: takes tickets from the queue to the wire, and outcomes back."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from busmgr._log import Log
from busmgr.bus.alarm import TICK, Alarm, clock_of
from busmgr.bus.counters import Counters
from busmgr.bus.exchange import Done, Exchange, Match, Postponed, Repeat
from busmgr.bus.holds import POLL, SIGNAL, Hold
from busmgr.bus.keep_alive import KeepAlives
from busmgr.bus.pace import LONGER_WAIT
from busmgr.bus.ports.port import Port
from busmgr.bus.queue import Ticket, TurnQueue
from busmgr.bus.settings import LineSettings
from busmgr.bus.station import Station
from busmgr.bus.wire import Miss, Outcome, Wire
from busmgr.errors import BusmgrError, DamagedRequestError, LineDownError, LinkError, ReaderError

MAX_WAITING = 10_000
DETACHED = "this handle is detached from the line"
# How long bytes that nobody asked for may keep putting off the next request.
_BABBLE_PATIENCE = 0.1
# Outlasts a reader's own byte timeout, after which it drops a frame that it thought had begun.
_RESYNC_GAP = 0.035
# Readers share their power, so when one falls silent the next is likely to be dead, not slow.
_DYING_TOGETHER = 0.3
_MAY_BE_ANSWERS = (Done, Postponed)
_MAY_BE_RETRIED = (Miss, DamagedRequestError, Postponed)


class Interrupted(LineDownError):  # noqa: N818
    """The port was lost with this attempt on the wire."""


class Scheduler:
    """Runs from callbacks alone, and starts each exchange in the callback that ends the last."""

    loop: asyncio.AbstractEventLoop

    _alarm: Alarm

    def __init__(
        self, settings: LineSettings, log: Log, on_miss: Callable[[float, float], None]
    ) -> None:
        self.settings = settings
        self.queue = TurnQueue()
        self.clock: Callable[[], float] = time.monotonic
        self.wire: Wire | None = None
        self.down: str | None = "the bus is not open; use it inside `async with`"
        """Why tickets are refused. With no reason and no wire, they wait."""
        self.counters = Counters()
        """What belongs to none of the line's present readers."""
        self.anonymous_loss_at = float("-inf")
        self.mixed = False
        """Whether the line carries more than one protocol."""
        self._keep_alives = KeepAlives()
        self._log = log
        self._on_miss = on_miss
        self._current: Ticket | None = None
        self._quiet_until = self._dying_until = 0.0
        self._ready_since: float | None = None
        self._after_loss = False

    def expect_port(self) -> None:
        """Take tickets from now on. They wait for `start`, or fail at `stop`."""
        self.loop = asyncio.get_running_loop()
        self.clock = clock_of(self.loop)
        self._alarm = Alarm(self.loop, self.pump)
        self.down = None

    def start(self, port: Port) -> None:
        self.wire = Wire(port, self.settings, self._log, self._exchange_ended)
        self.pump()

    def stop(self, reason: str | None) -> None:
        """Stop using the port. With a reason, all who wait fail; without, they wait on."""
        wire, ticket = self.wire, self._current
        self.wire = self._current = None
        self.down = reason
        if wire is not None:
            self._alarm.cancel()
            exchange = wire.exchange
            wire.stop()
            if ticket is not None and exchange is not None:
                sent = exchange is ticket.exchange and exchange.delivered
                self._note_loss(ticket, exchange, self.clock())
                _resolve(ticket, (Interrupted if sent else LineDownError)(reason))
        if reason is not None:
            for ticket in self.queue.drain():
                _resolve(ticket, LineDownError(reason))

    def configure(self, settings: LineSettings) -> None:
        self.settings = settings
        if self.wire is not None:
            self.wire.configure(settings)

    def submit(self, ticket: Ticket, retry: bool = False) -> None:
        if self.queue.size >= MAX_WAITING:
            crowd = f"{MAX_WAITING} calls are already waiting; make fewer at a time"
            _resolve(ticket, BusmgrError(crowd))
            return
        self.queue.add(ticket, retry=retry)
        if self._current is None:
            self.pump()

    def withdraw(self, ticket: Ticket) -> None:
        """Forget a cancelled caller. An exchange on the wire runs to its end, unheard."""
        if ticket is not self._current:
            self.queue.remove(ticket)
        elif ticket.exchange is not None:
            ticket.exchange.hang_up()

    def dismiss(self, station: Station) -> None:
        """Fail all that a station has waiting. An exchange on the wire runs to its end."""
        station.detached = True
        for ticket in [each for each in self.queue if each.station is station]:
            self.queue.remove(ticket)
            _resolve(ticket, LineDownError(DETACHED))
        if (current := self._current) and current.station is station and current.exchange:
            current.exchange.hang_up()

    def reader_freed(self, station: Station, hold: Hold | None) -> None:
        """Look again at those who have waited for a hold, or with None for a retry."""
        if hold is not None and hold.parent is None and hold.purpose is not POLL:
            self.queue.reserve_for_poll(station)
        if self.queue.unpark(station):
            self.pump()

    def data_received(self, data: bytes) -> None:
        if self.wire is not None and not self.wire.hear(data):
            self.counters.noise_bytes += len(data)

    def pump(self) -> None:
        """Start the next exchange, if the line is free and anyone may have it."""
        while self._current is None and (wire := self.wire) is not None:
            keeping_alive = self._keep_alives.wake_at < math.inf
            if not (self.queue.size or keeping_alive):
                return
            if self._after_loss:
                wire.port.take_in()  # a late reply that is here already must not meet a request
            now = self.clock()
            if (wire.gap or self._after_loss) and not self._settled(wire, now):
                return
            ticket = (self._keep_alive(now) if keeping_alive else None) or self.queue.pop(now)
            if ticket is None:
                self._alarm.ring_by(min(self.queue.wake_at, self._keep_alives.wake_at))
                return
            if ticket.exchange is None:
                _resolve(ticket, Done(None))
            else:
                self._begin(wire, ticket, ticket.exchange, now)

    def _keep_alive(self, now: float) -> Ticket | None:
        if (station := self._keep_alives.pop(now)) is None or station.keep_alive is None:
            return None
        _, make_exchange, timing = station.keep_alive
        unheard = self.loop.create_future()
        unheard.cancel()
        hold = Hold(station.access, SIGNAL, None, True)
        return Ticket(station, hold, make_exchange(), timing, unheard)

    def _settled(self, wire: Wire, now: float) -> bool:
        """Whether the line has been quiet for long enough. If not, look again when it has."""
        if self._ready_since is None:
            self._ready_since = max(now, self._quiet_until)
        heard = min(wire.last_heard, self._ready_since + _BABBLE_PATIENCE)
        free_at = max(heard + wire.gap, self._quiet_until)
        if now < free_at - TICK:
            self._alarm.ring_by(free_at)
            return False
        self._ready_since = None
        return True

    def _begin(self, wire: Wire, ticket: Ticket, exchange: Exchange[Any], now: float) -> None:
        station = ticket.station
        if ticket.hold is None or ticket.hold.purpose is not SIGNAL:
            station.access.commands += 1
        if now < station.late_reply.until and not station.late_reply.would_answer(exchange):
            exchange = station.make_fence() or exchange
        self._current = ticket
        self._after_loss = False
        # Another vendor's frame may have put it out of step, and would again in every round.
        not_before = wire.last_heard + _RESYNC_GAP if self.mixed and station.health.misses else now
        wire.patience = self._patience(ticket, exchange, now)
        wire.begin(exchange, station, ticket.timing, now, not_before)

    def _patience(self, ticket: Ticket, exchange: Exchange[Any], now: float) -> float:
        """The device time to allow: less than the longest only if a retry could make up for it."""
        station, health = ticket.station, ticket.station.health
        patience = station.pace.patience(self._neighbours_dying(station, now))
        if ticket.is_poll and not health.misses:
            return patience
        repeat = exchange.operation.repeat
        if repeat is Repeat.NEVER:
            return math.inf
        if health.online is False and ticket.gives_way:
            return patience
        is_single = repeat is Repeat.SAFE and (ticket.hold is None or ticket.hold.purpose is SIGNAL)
        others_wait = self.queue.wanted_by_others(station, now)
        if ticket.is_poll or (is_single and ticket.timing.retries):
            return math.inf if health.misses == 2 and not others_wait else patience
        return max(patience, LONGER_WAIT) if others_wait and ticket.timing.retries else math.inf

    def _neighbours_dying(self, station: Station, now: float) -> bool:
        if not station.health.misses:
            return now < self._dying_until
        waiting = (ticket.station.health for ticket in self.queue)
        return sum(each.misses > 0 and each.online is not False for each in waiting) > 1

    def _exchange_ended(self, exchange: Exchange[Any], outcome: Outcome, now: float) -> None:
        ticket, wire = self._current, self.wire
        assert ticket is not None
        assert wire is not None
        station, started = ticket.station, wire.started
        self._current = None
        refused = isinstance(outcome, ReaderError) and not isinstance(outcome, LinkError)
        if not (refused or (isinstance(outcome, _MAY_BE_ANSWERS) and outcome.answered)):
            self._unanswered(ticket, exchange, outcome, wire, now)
            return
        health, is_fence = station.health, exchange is not ticket.exchange
        health.misses = 0  # or its next request would be held back
        if wire.slow_time is not None:
            station.pace.answered(wire.slow_time, exchange.match is not Match.REQUEST)
        if is_fence:
            self._fenced(ticket)
        elif not ticket.is_poll:
            _keep_place(ticket, outcome)
        self.pump()  # before the bookkeeping, which the next exchange's wire time then hides
        health.counters.refusals += refused or (isinstance(outcome, Done) and bool(outcome.refusal))
        health.answered(now - started)
        self.queue.last_answer = station, now
        if station.keep_alive is not None:
            self._keep_alives.put_off(station, now + station.keep_alive.after)
            self._alarm.ring_by(self._keep_alives.wake_at)
        if not is_fence:
            _resolve(ticket, outcome)

    def _fenced(self, ticket: Ticket) -> None:
        ticket.station.late_reply.rule_out()
        if ticket.station.detached:
            _resolve(ticket, LineDownError(DETACHED))
        else:
            self.queue.put_back(ticket)

    def _unanswered(
        self, ticket: Ticket, exchange: Exchange[Any], outcome: Outcome, wire: Wire, now: float
    ) -> None:
        started = wire.started
        if not ticket.is_poll:
            _keep_place(ticket, outcome)
        if isinstance(outcome, Miss):
            outcome = replace(outcome, delivered=outcome.delivered and exchange is ticket.exchange)
            self._missed(ticket, exchange, outcome, started, now)
            self._on_miss(wire.last_heard, started)
        elif isinstance(outcome, LinkError):
            ticket.station.health.give_up(outcome.args[0])
            self.queue.note_miss(ticket, started, now)
        self.pump()
        _resolve(ticket, outcome)

    def _missed(
        self, ticket: Ticket, exchange: Exchange[Any], miss: Miss, started: float, now: float
    ) -> None:
        station = ticket.station
        self._note_loss(ticket, exchange, now)
        station.health.missed()
        station.pace.missed(station.health.misses, miss.discarded.stray_frames > 0)
        if station.health.misses == 1:
            self._dying_until = now + _DYING_TOGETHER
        self.queue.note_miss(ticket, started, max(now, self._quiet_until))
        if ticket.is_probe:
            # Each would wait for a probe's turn of its own, only to learn the same.
            for waiting in self.queue.take_commands_behind(station):
                _resolve(waiting, replace(miss, delivered=False))

    def _note_loss(self, ticket: Ticket, exchange: Exchange[Any], now: float) -> None:
        self._after_loss = True
        if exchange is ticket.exchange and exchange.delivered:
            ticket.station.late_reply.expect(exchange, ticket.station.health.misses, now)
        if exchange.match is Match.NOTHING:
            self.anonymous_loss_at = now
            self._quiet_until = now + self.settings.quiet_time


def _keep_place(ticket: Ticket, outcome: Outcome) -> None:
    """Let no later call to the reader go ahead of one that may be tried again."""
    if isinstance(outcome, _MAY_BE_RETRIED) and not ticket.outcome.done():
        ticket.station.access.retrying = ticket.exchange


def _resolve(ticket: Ticket, outcome: Outcome) -> None:
    # Errors travel as results, so one that nobody is left to hear makes no noise.
    if not ticket.outcome.done():
        ticket.outcome.set_result(outcome)
