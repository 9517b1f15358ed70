"""Waiting for a tap, whether or not anybody else is polling."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from busmgr.bus.scheduler import DETACHED
from busmgr.cards import Card
from busmgr.errors import LOST_REPLY, LineDownError, ReaderError
from busmgr.readers.channel import Channel
from busmgr.readers.driver import Driver
from busmgr.readers.reports import Arrival, Report

T = TypeVar("T")

_POLL_EVERY = 0.05
_LOOK_UP_EVERY = 0.5
# A card that is found after a longer pause in polling may have lain there for any time.
_LONGEST_PAUSE = 1.0


async def next_card(driver: Driver) -> Card:
    def tap(report: Report) -> Card | None:
        return report.card if isinstance(report, Arrival) and not report.already_present else None

    channel = driver.channel
    if not channel.is_polled and channel.now() > channel.presence.observed_at + _LONGEST_PAUSE:
        channel.presence.resume()
    return await next_report(channel, tap, driver.poll, "next_card")


async def next_report(
    channel: Channel,
    pick: Callable[[Report], T | None],
    poll: Callable[[], Awaitable[object]],
    command: str,
) -> T:
    """Wait until `pick` makes something of a report, calling `poll` unless a manager polls."""
    found: asyncio.Future[T] = asyncio.get_running_loop().create_future()

    def hear(report: Report) -> None:
        if not found.done() and (value := pick(report)) is not None:
            found.set_result(value)

    channel.listeners.append(hear)
    try:
        while not found.done():
            if channel.station.detached or not channel.line.connection.running:
                reason = DETACHED if channel.station.detached else "the bus is not open"
                raise channel.here(LineDownError(reason), command)
            # A block of the caller's own keeps the manager's polls away.
            by_hand = not channel.is_polled or channel.access.current_hold() is not None
            if by_hand:
                with suppress(LineDownError, ReaderError, *LOST_REPLY):
                    await poll()
            await asyncio.wait([found], timeout=_POLL_EVERY if by_hand else _LOOK_UP_EVERY)
        return found.result()
    finally:
        channel.listeners.remove(hear)
