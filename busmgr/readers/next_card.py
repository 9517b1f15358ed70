"""Waiting for a tap, whether or not anybody else is polling."""

import asyncio
from contextlib import suppress

from busmgr.bus.scheduler import DETACHED
from busmgr.cards import Card
from busmgr.errors import LOST_REPLY, LineDownError, ReaderError
from busmgr.readers.driver import Driver
from busmgr.readers.reports import Arrival, Report

_POLL_EVERY = 0.05
_LOOK_UP_EVERY = 0.5
# A card that is found after a longer pause in polling may have lain there for any time.
_LONGEST_PAUSE = 1.0


async def next_card(driver: Driver) -> Card:
    channel = driver.channel
    tap: asyncio.Future[Card] = asyncio.get_running_loop().create_future()

    def hear(report: Report) -> None:
        if isinstance(report, Arrival) and not (report.already_present or tap.done()):
            tap.set_result(report.card)

    def require_line() -> None:
        if channel.station.detached or not channel.line.connection.running:
            reason = DETACHED if channel.station.detached else "the bus is not open"
            raise channel.here(LineDownError(reason), "next_card")

    require_line()
    if not channel.is_polled and channel.now() > channel.presence.observed_at + _LONGEST_PAUSE:
        channel.presence.resume()
    channel.listeners.append(hear)
    try:
        while not tap.done():
            require_line()
            # A block of the caller's own keeps the manager's polls away.
            by_hand = not channel.is_polled or channel.access.current_hold() is not None
            if by_hand:
                with suppress(LineDownError, ReaderError, *LOST_REPLY):
                    await driver.poll()
            await asyncio.wait([tap], timeout=_POLL_EVERY if by_hand else _LOOK_UP_EVERY)
        return tap.result()
    finally:
        channel.listeners.remove(hear)
