"""One reader's way to its line: holds, retry, and errors that say what went wrong."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, TypeVar

from busmgr.bus.addressing import Address
from busmgr.bus.deadlock import PATIENCE, wait_or_give_up
from busmgr.bus.exchange import Done, Exchange, Operation, Postponed, Repeat
from busmgr.bus.health import Health
from busmgr.bus.holds import POLL, SIGNAL, Access, Block, Hold, Purpose, held_here
from busmgr.bus.line import Line
from busmgr.bus.queue import Ticket
from busmgr.bus.scheduler import DETACHED, Interrupted
from busmgr.bus.settings import Timing, call_timing
from busmgr.bus.station import Station
from busmgr.bus.wire import Miss, Outcome
from busmgr.errors import (
    BusmgrError,
    CorruptReplyError,
    DamagedRequestError,
    LineDownError,
    OutcomeUnknownError,
    ReplyTimeoutError,
)

T = TypeVar("T")
E = TypeVar("E", bound=BusmgrError)


class Caller:
    """Turns a task's calls into tickets for the scheduler, and their outcomes into results."""

    has_addresses = False
    """Whether this model can be addressed at all."""

    def __init__(self, line: Line, name: str, address: Address, timing: Mapping[str, Any]) -> None:
        self.line = line
        self.health = Health(self._health_changed)
        self.access = Access(lambda hold: line.scheduler.reader_freed(self.station, hold))
        self.station = Station(name, address, self.access, self.health, self.health.counters)
        self.own_timing = replace(line.settings.timing, **timing)
        self._scheduler = line.scheduler

    @property
    def timing(self) -> Timing:
        overrides = call_timing.get()
        return self.own_timing if overrides is None else replace(self.own_timing, **overrides)

    def here(self, error: E, command: str | None = None) -> E:
        """Name this line and reader in an error."""
        return error.at(self.line.name, self.station.name, command)

    # Holds

    def signal(self) -> AbstractContextManager[object]:
        """Let the commands sent inside go through whatever session holds the reader."""
        current = self.access.current_hold()
        if current is not None and current.purpose is not Purpose.BLOCK:
            return nullcontext()
        return Hold(self.access, SIGNAL, None, True)

    @asynccontextmanager
    async def hold(
        self, purpose: Purpose = Purpose.SEQUENCE, within: Hold | None = None
    ) -> AsyncIterator[Hold]:
        """Wait until nobody else can talk to this reader, not even the other tasks of a block.

        `within` is the hold to be part of, even if the running task did not inherit it.
        """
        outer = self.access.current_hold()
        if within is not None and (outer is None or within not in outer.and_outer()):
            outer = within
        elif outer is not None and outer.purpose is not Purpose.BLOCK:
            await self._take(outer)  # only a driver's code runs in there, one step at a time
            yield outer
            return
        if purpose in (POLL, Purpose.BLOCK):
            outer = await self._block_to_join()
        with self._new_hold(purpose, outer) as hold:
            await self._take(hold)
            yield hold

    def _new_hold(self, purpose: Purpose, outer: Hold | None) -> Hold:
        # A session that was under way when its reader died may have a debit to settle.
        gives_way = self.health.online is False if outer is None else outer.gives_way
        if purpose is Purpose.BLOCK:
            return Block(self.access, outer, gives_way)
        if purpose is POLL and outer is not None:
            purpose = Purpose.SEQUENCE
        return Hold(self.access, purpose, outer, gives_way)

    async def _block_to_join(self) -> Hold | None:
        """A task started inside a block waits for its end, unless the block waits for the task."""
        while isinstance(block := self.access.current_hold(), Block):
            if block.shared or block.task is asyncio.current_task():
                break
            commands = self.access.commands
            with suppress(TimeoutError):
                async with asyncio.timeout(PATIENCE):
                    await block.over.wait()
            block.shared |= commands == self.access.commands
        return block

    async def _take(self, hold: Hold) -> None:
        outer = hold.parent
        if outer is not None and outer is self.access.holder and outer.users == 2:
            self.access.take(hold)  # nothing else is under way in there, so nobody is overtaken
        if not hold.taken:
            outcome = await self._attempt(None, hold, self.own_timing, False)
            if isinstance(outcome, BusmgrError):
                raise self.here(outcome)

    # Exchanges

    async def run(self, exchange: Exchange[T]) -> T:
        """Carry out an exchange, trying again where that is safe."""
        access, timing, operation = self.access, self.timing, exchange.operation
        if (hold := access.current_hold()) is not None:
            hold.users += 1  # should the block end first, this must not reach the next one's card
        attempts = 0
        try:
            while True:
                outcome = await self._attempt(exchange, hold, timing, attempts > 0)
                if isinstance(outcome, Done):
                    value: T = outcome.value
                    return value
                if isinstance(outcome, Postponed):
                    await asyncio.sleep(outcome.with_traceback(None).seconds)
                    continue
                attempts += 1
                harmless = isinstance(outcome, DamagedRequestError) or (
                    isinstance(outcome, Miss)
                    and (operation.repeat is Repeat.SAFE or not outcome.delivered)
                )
                if not (harmless and self.count_retry(attempts)):
                    try:
                        raise self._error(outcome, operation)
                    finally:
                        del outcome  # the traceback holds this frame: a cycle to be collected
        finally:
            if access.retrying is exchange:
                access.end_retry()
            if hold is not None:
                hold.leave()

    def count_retry(self, attempts: int) -> bool:
        """Whether to try again after this many failures."""
        if attempts > self.timing.retries or (self.health.online is False and self._gives_way()):
            return False
        self.station.counters.retries += 1
        return True

    def _gives_way(self) -> bool:
        """Whether this call to a dead reader gets one try, because each costs a whole timeout."""
        hold = self.access.current_hold()
        if hold is not None and hold.purpose is POLL:
            return True
        return (hold is None or hold.gives_way) and self._scheduler.queue.wanted_by_others(
            self.station, self._scheduler.clock()
        )

    async def _attempt(
        self, exchange: Exchange[Any] | None, hold: Hold | None, timing: Timing, retry: bool
    ) -> Outcome:
        scheduler = self._scheduler
        station = self.station
        if scheduler.down is not None or (
            station.detached and station.parting is not asyncio.current_task()
        ):
            await asyncio.sleep(0)  # so that a caller who tries again at once cannot hog the loop
            return LineDownError(scheduler.down or DETACHED)
        outcome: asyncio.Future[Outcome] = scheduler.loop.create_future()
        ticket = Ticket(
            station, hold, exchange, timing, outcome, hold is not None and hold.purpose is POLL
        )
        scheduler.submit(ticket, retry)
        try:
            if len(held_here.get()) > (hold is not None) and (
                error := await wait_or_give_up(ticket, scheduler.clock)
            ):
                scheduler.withdraw(ticket)
                return error
            return await outcome
        except asyncio.CancelledError:
            outcome.cancel()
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
        return self.here(error, operation.name)

    def _explain(self, miss: Miss) -> BusmgrError:
        discarded, speed = miss.discarded, f"{self.line.settings.baudrate} baud"
        if discarded.bad_frames:
            return CorruptReplyError(
                "the reply was damaged or did not fit the command; check the termination and "
                "the model, and that no two readers have the same address"
            )
        if miss.cut_short:
            cure = "it stopped half way; check the wiring, or raise byte_timeout"
        elif discarded.noise_bytes:
            cure = f"only noise came; check that the reader runs at {speed}, and A/B polarity"
        elif discarded.stray_frames:
            cure = "only replies to other requests came; check the address, or raise packet_timeout"
        else:
            cure = f"check the reader's power, wiring and address, and that it runs at {speed}"
        if discarded.noise_bytes and self.station.address.number is None and self.has_addresses:
            cure = f"several readers may be answering, so give an address; or else {cure}"
        return ReplyTimeoutError(f"no reply within {miss.waited * 1000:.0f} ms: {cure}")

    def _health_changed(self, online: bool) -> None:
        if online:
            self.line.log.info("reader online", reader=self.station.name)
        else:
            why = {"reason": self.health.reason} if self.health.reason else {}
            self.line.log.warning("reader offline", reader=self.station.name, **why)
