"""Changing a reader's speed, and finding the reader again when it loses or misses the change."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from busmgr.errors import LOST_REPLY, OutcomeUnknownError, ReaderError, UnsupportedError
from busmgr.readers.aabb.commands import SET_BAUDRATE
from busmgr.readers.aabb.set_up import SetUp
from busmgr.readers.driver import Driver

T = TypeVar("T")


class Speed:
    """Its methods run with the reader held. The port follows only a reader that is alone on it."""

    def __init__(self, driver: Driver, set_up: SetUp) -> None:
        self._greet = set_up.greet
        self._run = driver.run
        self._channel = driver.channel
        self._bus = driver.channel.bus
        self._chosen: int | None = None
        self._possible: set[int] = set()

    def check(self, baudrate: int, force: bool) -> None:
        """Refuse a change that the line cannot follow."""
        SET_BAUDRATE.encode((baudrate,))
        if force or baudrate == self._bus.baudrate:
            return
        self._channel.require_alone(SET_BAUDRATE.name)
        if not self._bus.can_set_baudrate:
            problem = UnsupportedError(
                "a gateway cannot follow a change of speed; pass force=True, then set the "
                f"gateway's serial port to {baudrate} baud and reopen the line at that speed"
            )
            raise self._channel.here(problem, SET_BAUDRATE.name)

    async def change(self, baudrate: int) -> None:
        channel, bus, old = self._channel, self._bus, self._bus.baudrate
        if baudrate == old:
            await self._run(SET_BAUDRATE, baudrate)
        elif not (bus.can_set_baudrate and channel.is_alone):
            await self._run(SET_BAUDRATE.once(), baudrate)
            cure = "bring the rest of the line to that speed, then reopen it"
            channel.warn("speed changed", baudrate=baudrate, next=cure)
        else:
            # A port that cannot run at the new speed must say so before the reader is told.
            bus.set_baudrate(baudrate)
            bus.set_baudrate(old)
            self._possible |= {old, baudrate, channel.model.factory_baudrate}
            try:
                await self._move_to(baudrate)
            except BaseException:
                channel.forget_set_up()  # so that the next command looks at each speed
                raise
            self._chosen = baudrate

    async def find(self, greet: Callable[[], Awaitable[T]]) -> T:
        """Run `greet`, if need be at each speed where a change may have left the reader."""
        try:
            greeting = await greet()
        except LOST_REPLY:
            others = self._possible - {self._bus.baudrate} if self._channel.is_alone else ()
            for baudrate in sorted(others):
                with suppress(*LOST_REPLY):
                    greeting = await self._try_at(baudrate, greet)
                    break
            else:
                raise
        if self._chosen and self._chosen != self._bus.baudrate and self._channel.is_alone:
            with suppress(ReaderError):  # a reader at the wrong speed is better than none
                await self._move_to(self._chosen)
        return greeting

    async def _move_to(self, baudrate: int) -> None:
        try:
            await self._run(SET_BAUDRATE, baudrate)
        except LOST_REPLY:
            # If only the acknowledgement was lost, the reader is waiting at the new speed.
            try:
                await self._try_at(baudrate, self._greet)
            except LOST_REPLY as error:
                unknown = OutcomeUnknownError(
                    f"the reader answers at neither {self._bus.baudrate} nor {baudrate} baud; "
                    "check its power and wiring, and this handle will look for it at both"
                )
                raise self._channel.here(unknown, SET_BAUDRATE.name) from error
        else:
            self._bus.set_baudrate(baudrate)

    async def _try_at(self, baudrate: int, action: Callable[[], Awaitable[T]]) -> T:
        """Stay at this speed only if `action` succeeds there."""
        old = self._bus.baudrate
        self._bus.set_baudrate(baudrate)
        try:
            return await action()
        except BaseException:
            self._bus.set_baudrate(old)
            raise
