"""LEDs and outputs that fall back by themselves."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Generic, TypeVar

from busmgr.errors import BusmgrError, LineDownError, UnsupportedError
from busmgr.readers.channel import Channel
from busmgr.readers.driver import Colour, Driver
from busmgr.readers.reports import Online, OutputState, Report

S = TypeVar("S")

LONGEST_SIGNAL = 24 * 3600
_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 2.0
# How long closing waits for a reader that will not confirm that its strike is shut.
_LAST_CHANCE = 1.5


class Switch(Generic[S]):
    """One LED or output. What it owes is kept here and not in a caller, who may be cancelled."""

    def __init__(
        self,
        channel: Channel,
        name: str,
        send: Callable[[S], Awaitable[None]],
        send_timed: Callable[[S, float], Awaitable[bool]],
        confirmed: Callable[[S], None] = lambda _: None,
    ) -> None:
        self.name = name
        self.owed: S | None = None
        """The state to fall back to."""
        self._channel = channel
        self._send = send
        self._send_timed = send_timed
        self._confirmed = confirmed
        self._due = math.inf
        self._reader_times_it = False
        self._calls = self._decided_by = self._under_way = 0
        self._changed = asyncio.Event()
        self._timer: asyncio.Task[None] | None = None

    @property
    def needs_host(self) -> bool:
        """Whether it could stay as it is for good, should the host say no more."""
        return self.owed is not None and not self._reader_times_it

    async def set(self, state: S) -> None:
        call = self._begin()
        try:
            with self._channel.signal():
                await self._send(state)
            self._confirmed(state)
            self._decide(call, None)
        finally:
            self._end()

    async def set_for(self, state: S, seconds: float, afterwards: S) -> None:
        call = self._begin()
        # Owed from the start: a command whose reply is lost may have been obeyed.
        self._decide(call, afterwards, self._channel.now())
        try:
            with self._channel.signal():
                if not (reader_times_it := await self._send_timed(state, seconds)):
                    if call != self._calls:
                        return  # a later call has gone ahead meanwhile, and must stay the last
                    await self._send(state)
            self._confirmed(state)
            self._decide(call, afterwards, self._channel.now() + seconds, reader_times_it)
        except UnsupportedError:  # some readers say what they lack only once they are set up
            self._decide(call, None)
            raise
        finally:
            self._end()

    async def fall_back(self) -> None:
        """Try once. A call that is under way was issued earlier, so this takes effect after it."""
        if (state := self.owed) is not None:
            call = self._calls = self._calls + 1
            if not self._reader_times_it:
                with self._channel.signal():
                    await self._send(state)
            self._confirmed(state)
            self._decide(call, None)

    def wake(self) -> None:
        self._changed.set()

    def stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _begin(self) -> int:
        self._under_way += 1
        self._calls += 1
        return self._calls

    def _end(self) -> None:
        self._under_way -= 1
        self.wake()
        channel = self._channel
        gone = channel.line.closing or channel.station.detached
        if self.owed is not None and not gone and (self._timer is None or self._timer.done()):
            # In a context of its own, free of the caller's holds and timing.
            self._timer = asyncio.create_task(self._keep_time(), context=Context())

    def _decide(
        self, call: int, owed: S | None, due: float = math.inf, reader_times_it: bool = False
    ) -> None:
        """The newest call wins, in whatever order they end."""
        if call >= self._decided_by:
            self._decided_by, self._reader_times_it = call, reader_times_it
            self.owed, self._due = owed, due

    async def _keep_time(self) -> None:
        backoff = _FIRST_BACKOFF
        while self.owed is not None:
            self._changed.clear()
            wait = None if self._under_way else self._due - self._channel.now()
            if wait is not None and wait <= 1e-6:
                try:
                    await self.fall_back()
                    continue
                except BusmgrError as error:
                    if backoff == _FIRST_BACKOFF:
                        self._channel.warn(
                            "cannot fall back yet", signal=self.name, error=str(error)
                        )
                    wait, backoff = backoff, min(2 * backoff, _LONGEST_BACKOFF)
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._changed.wait()


class Signals:
    """One reader's switches."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._channel = driver.channel
        self._led: Switch[Colour] | None = None
        self._outputs: dict[int, Switch[bool]] = {}
        self._channel.listeners.append(self._hear)

    async def led(self, colour: Colour, seconds: float | None) -> None:
        driver = self._driver
        self._prepare(seconds)
        self._led = self._led or Switch(self._channel, "LED", driver.show, driver.show_for)
        if seconds is None or colour == "off":
            await self._led.set(colour)
        else:
            await self._led.set_for(colour, seconds, "off")

    async def output(self, number: int, on: bool, seconds: float | None) -> None:
        self._prepare(seconds)
        driver, channel = self._driver, self._channel
        if (switch := self._outputs.get(number)) is None:
            switch = self._outputs[number] = Switch[bool](
                channel,
                f"output {number}",
                partial(driver.set_output, number),
                partial(driver.set_output_for, number),
                lambda state: channel.report(OutputState(number, state)),
            )
        await (switch.set(on) if seconds is None else switch.set_for(on, seconds, not on))

    async def wind_down(self) -> None:
        """Fall back now, since nobody will be here when the time is up. Outputs go first."""
        for switch in self._switches():
            switch.stop_timer()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHANCE):
                for switch in self._switches():
                    while switch.needs_host:
                        try:
                            await switch.fall_back()
                        except BusmgrError:
                            await asyncio.sleep(_FIRST_BACKOFF)
        for switch in self._switches():
            if switch.needs_host:
                self._channel.line.log.error(
                    "signal left as it is", reader=self._channel.name, signal=switch.name
                )
            switch.owed = None

    def _switches(self) -> list[Switch[bool] | Switch[Colour]]:
        return [*self._outputs.values(), *filter(None, [self._led])]

    def _hear(self, report: Report) -> None:
        if isinstance(report, Online):
            for switch in self._switches():
                switch.wake()

    def _prepare(self, seconds: float | None) -> None:
        if seconds is None:
            return
        is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
        if not (is_number and 0 < seconds <= LONGEST_SIGNAL):
            raise ValueError(f"seconds must be over 0, and a day at most, not {seconds!r}")
        channel = self._channel
        if channel.line.closing or channel.station.detached or not channel.line.connection.running:
            raise channel.here(LineDownError("the bus is closed, or this handle is detached"))
        channel.station.wind_down = self.wind_down
