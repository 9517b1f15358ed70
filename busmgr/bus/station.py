"""One reader's access to its line: holds, retry, and errors that say what went wrong."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Self, TypeVar

from busmgr._log import Log
from busmgr.bus.exchange import Done, Exchange, Operation, Repeat
from busmgr.bus.health import Health
from busmgr.bus.queue import Ticket
from busmgr.bus.scheduler import Interrupted, Scheduler
from busmgr.bus.settings import Timing, call_timing
from busmgr.bus.sharing import Seat
from busmgr.bus.wire import Miss, Outcome
from busmgr.errors import (
    BusmgrError,
    CorruptReplyError,
    LineDownError,
    OutcomeUnknownError,
    ReplyTimeoutError,
)

T = TypeVar("T")

_holds: ContextVar[tuple["Hold", ...]] = ContextVar("holds", default=())


class Hold:
    """A claim on one reader, taken when its first ticket reaches the head of the queue.

    Calls made inside `with hold:`, and in tasks started there, count as the holder's.
    """

    __slots__ = ("background", "began_offline", "released", "station", "task")

    def __init__(self, station: "Station", background: bool) -> None:
        self.station = station
        self.background = background
        """Whether this is a poll, which waits its turn and lets single commands through."""
        self.began_offline = station.health.online is False
        self.released = False
        self.task: asyncio.Task[Any] | None = None

    def admits(self, hold: "Hold | None") -> bool:
        return hold is self or (hold is None and self.background)

    def __enter__(self) -> Self:
        _holds.set((self, *_holds.get()))
        return self

    def __exit__(self, *exc_info: object) -> None:
        # Not a token: a fixture or an exit stack may leave in another context than it entered.
        holds = _holds.get()
        if holds and holds[0] is self:
            _holds.set(holds[1:])

    def release(self) -> None:
        self.released = True
        station = self.station
        if station.holder is self:
            station.holder = None
            if not self.background:
                station.scheduler.queue.reserve_for_poll(station)
            if station.scheduler.queue.unpark(station):
                station.scheduler.pump()


class Station:
    def __init__(
        self,
        scheduler: Scheduler,
        log: Log,
        *,
        line: str,
        name: str,
        seat: Seat,
        timing: Mapping[str, Any],
        make_fence: Callable[[], Exchange[Any] | None],
    ) -> None:
        self.scheduler = scheduler
        self.log = log
        self.line = line
        self.name = name
        self.seat = seat
        self.make_fence = make_fence
        self.health = Health(self._health_changed)
        self.counters = self.health.counters
        self.holder: Hold | None = None
        self.detached = False
        self.guard_time = 0.0
        self.on_health: Callable[[bool], None] | None = None
        self._timing = replace(scheduler.settings.timing, **timing)

    @property
    def timing(self) -> Timing:
        overrides = call_timing.get()
        return self._timing if overrides is None else replace(self._timing, **overrides)

    def current_hold(self) -> Hold | None:
        for hold in _holds.get():
            if hold.station is self and not hold.released:
                return hold
        return None

    def own_hold(self) -> Hold | None:
        """The hold that this very task has taken, as opposed to one that it inherited."""
        hold = self.current_hold()
        return hold if hold is not None and hold.task is asyncio.current_task() else None

    @asynccontextmanager
    async def hold(self, join: Hold | None) -> AsyncIterator[Hold]:
        """Wait until nobody else can talk to this reader, as part of `join` if there is one."""
        hold = join or Hold(self, background=False)
        try:
            if self.holder is not hold:
                outcome = await self._attempt(None, hold, self._timing, False)
                if isinstance(outcome, BusmgrError):
                    raise outcome.at(self.line, self.name)
            if join is None:
                hold.task = asyncio.current_task()
            with hold:
                yield hold
        finally:
            if join is None:
                hold.release()

    async def run(self, exchange: Exchange[T]) -> T:
        """Carry out an exchange, trying again where that is safe."""
        hold, timing, operation = self.current_hold(), self.timing, exchange.operation
        attempts = 0
        while True:
            outcome = await self._attempt(exchange, hold, timing, attempts > 0)
            if isinstance(outcome, Done):
                value: T = outcome.value
                return value
            attempts += 1
            harmless = isinstance(outcome, Miss) and (
                operation.repeat is Repeat.SAFE or not outcome.delivered
            )
            if not (harmless and self.count_retry(attempts)):
                try:
                    raise self._error(outcome, operation)
                finally:
                    del outcome  # the traceback holds this frame, and a cycle costs a collection

    def count_retry(self, attempts: int) -> bool:
        """Whether to try again after this many failures."""
        if attempts > self.timing.retries or (self.health.online is False and self._gives_way()):
            return False
        self.counters.retries += 1
        return True

    def _gives_way(self) -> bool:
        """Whether this call to a dead reader gets one try, because each costs a whole timeout."""
        hold = self.current_hold()
        if hold is not None and hold.background:
            return True
        # A session that was already under way may have a debit to settle.
        return (hold is None or hold.began_offline) and self.scheduler.in_demand

    async def _attempt(
        self, exchange: Exchange[Any] | None, hold: Hold | None, timing: Timing, retry: bool
    ) -> Outcome:
        scheduler = self.scheduler
        if scheduler.down is not None or self.detached:
            await asyncio.sleep(0)  # so that a caller who tries again at once cannot hog the loop
            return LineDownError(scheduler.down or "this handle is detached from the line")
        outcome: asyncio.Future[Outcome] = scheduler.loop.create_future()
        ticket = Ticket(self, hold, exchange, timing, outcome)
        scheduler.submit(ticket, retry)
        try:
            return await outcome
        except asyncio.CancelledError:
            scheduler.withdraw(ticket)
            raise

    def _error(self, outcome: Miss | Exception, operation: Operation) -> Exception:
        if isinstance(outcome, Miss):
            error, delivered = self._explain(outcome), outcome.delivered
        elif isinstance(outcome, Interrupted):
            error, delivered = LineDownError(*outcome.args), True
        elif isinstance(outcome, BusmgrError):
            error, delivered = outcome, False
        else:
            return outcome
        if delivered and operation.repeat is Repeat.NEVER:
            cause = error
            error = OutcomeUnknownError(
                f"it may or may not have been carried out, so look before repeating it: {cause}"
            )
            error.__cause__ = cause
        return error.at(self.line, self.name, operation.name)

    def _explain(self, miss: Miss) -> BusmgrError:
        junk, speed = miss.junk, f"{self.scheduler.settings.baudrate} baud"
        if junk.bad_frames:
            return CorruptReplyError(
                "the reply was damaged or did not fit the command; check the termination and "
                "the model, and that no two readers have the same address"
            )
        if miss.cut_short:
            cure = "it stopped half way; check the wiring, or raise byte_timeout"
        elif junk.noise_bytes:
            cure = f"only noise came; check that the reader runs at {speed}, and A/B polarity"
        elif junk.stray_frames:
            cure = "only replies to other requests came; check the address, or raise packet_timeout"
        else:
            cure = f"check the reader's power, wiring and address, and that it runs at {speed}"
        return ReplyTimeoutError(f"no reply within {miss.waited * 1000:.0f} ms: {cure}")

    def _health_changed(self, online: bool) -> None:
        if online:
            self.log.info("reader online", reader=self.name)
        else:
            self.log.warning("reader offline", reader=self.name)
        if self.on_health is not None:
            self.on_health(online)
