"""Finding sessions that wait for each other's readers."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from busmgr.bus.holds import Block, Hold, held_here
from busmgr.bus.queue import Ticket
from busmgr.errors import DeadlockError

PATIENCE = 2.0
"""After this long, a block is taken to be waiting for a task that it started.

asyncio does not tell whether it is, and `gather`, `wait_for` and task groups all start tasks.
"""
_LOOK_EVERY = 0.1


@dataclass(frozen=True, slots=True, eq=False)
class _Wait:
    ticket: Ticket
    task: asyncio.Task[Any] | None
    since: float


async def wait_or_give_up(ticket: Ticket, clock: Callable[[], float]) -> DeadlockError | None:
    """If waiting for a ticket keeps a block open, wait here, for as long as its turn can come."""
    if not (blocks := _open_blocks(held_here.get(), apart_from=ticket.hold)):
        return None
    wait = _Wait(ticket, asyncio.current_task(), clock())
    for block in blocks:
        block.waits.append(wait)
    try:
        while not ticket.outcome.done():
            if readers := _cycle([wait], clock()):
                return DeadlockError(
                    f"the sessions on {' and '.join(readers)} each wait for the next one's reader; "
                    "open them in the same order everywhere, or end one first"
                )
            await asyncio.wait([ticket.outcome], timeout=_LOOK_EVERY)
        return None
    finally:
        for block in blocks:
            block.waits.remove(wait)


def _cycle(path: list[_Wait], now: float) -> list[str]:
    """The readers on a way from the last of these waits back to the first, if there is one."""
    for block in _in_the_way(path[-1].ticket):
        for wait in block.waits:
            if wait.task is not block.task and now < wait.since + PATIENCE:
                continue
            if wait is path[0]:
                return [each.ticket.station.name for each in path]
            if wait not in path and (readers := _cycle([*path, wait], now)):
                return readers
    return []


def _in_the_way(ticket: Ticket) -> list[Block]:
    access = ticket.station.access
    if access.holder is None or access.admits(ticket.hold) or ticket.outcome.done():
        return []
    return _open_blocks(access.holder.and_outer(), apart_from=ticket.hold)


def _open_blocks(holds: Iterable[Hold], apart_from: Hold | None) -> list[Block]:
    own = [] if apart_from is None else list(apart_from.and_outer())
    return [each for each in holds if isinstance(each, Block) and not (each.ended or each in own)]
