"""Whose turn it is. The queue is handed the time, and does no I/O."""

import asyncio
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

from busmgr.bus.exchange import Exchange
from busmgr.bus.holds import Hold, Purpose
from busmgr.bus.settings import Timing
from busmgr.bus.station import Station

COMMANDS_PER_POLL = 8
PROBE_SHARE = 0.1


@dataclass(slots=True, eq=False)
class Ticket:
    """One caller's place in the queue, for one attempt."""

    station: Station
    hold: Hold | None
    exchange: Exchange[Any] | None
    """None asks only for the hold."""
    timing: Timing
    outcome: asyncio.Future[Any]
    is_probe: bool = False

    @property
    def is_poll(self) -> bool:
        return self.hold is not None and self.hold.purpose is Purpose.POLL


class TurnQueue:
    """Commands before polls, polls before probes, each class in order and none starved."""

    def __init__(self) -> None:
        self.size = 0
        self._commands: deque[Ticket] = deque()
        self._polls: deque[Ticket] = deque()
        self._probes: deque[Ticket] = deque()
        self._follow_ups: deque[Ticket] = deque()
        self._parked: dict[Station, list[Ticket]] = {}
        self._commands_in_a_row = 0
        self._poll_was_overdue = False
        self._polls_before_probe = 0
        self._next_probe_at = 0.0

    def __iter__(self) -> Iterator[Ticket]:
        queues = self._commands, self._follow_ups, self._polls, self._probes
        return chain(*queues, *self._parked.values())

    def add(self, ticket: Ticket, *, retry: bool = False) -> None:
        if ticket.is_poll and ticket.station.health.online is False:
            ticket.is_probe = True
            if not self._probes:
                self._polls_before_probe = len(self._polls)
        queue = self._class_of(ticket)
        if queue is self._polls and ticket.station.access.holder is ticket.hold and not retry:
            # The later steps of a poll share its turn, or each would cost a whole round.
            queue = self._follow_ups
        queue.append(ticket)
        self.size += 1

    def put_back(self, ticket: Ticket) -> None:
        """Return a ticket to the head of its class."""
        self._class_of(ticket).appendleft(ticket)
        self.size += 1

    def remove(self, ticket: Ticket) -> None:
        parked = self._parked.get(ticket.station, [])
        for queue in self._class_of(ticket), self._follow_ups, parked:
            with suppress(ValueError):
                queue.remove(ticket)
                self.size -= 1
                return

    def pop(self, now: float) -> Ticket | None:
        """The next ticket that may go, which thereby takes the hold it asked for."""
        while (queue := self._next_class(now)) is not None:
            ticket = queue.popleft()
            station = ticket.station
            if ticket.outcome.done():
                self.size -= 1
            elif self._may_go(ticket):
                self.size -= 1
                if ticket.hold is not None:
                    station.access.take(ticket.hold)
                self._count_turn(queue)
                return ticket
            else:
                self._parked.setdefault(station, []).append(ticket)
        return None

    def unpark(self, station: Station) -> bool:
        """Let those who waited for a station's hold go next. Returns whether there were any."""
        if not (parked := self._parked.pop(station, None)):
            return False
        access = station.access
        if access.holder is not None and access.holder.purpose is not Purpose.POLL:
            # Only an inner hold has ended, so those outside keep their places.
            self._parked[station] = [each for each in parked if not access.admits(each.hold)]
            parked = [each for each in parked if access.admits(each.hold)]
        for ticket in reversed(parked):
            self._class_of(ticket).appendleft(ticket)
        return bool(parked)

    def reserve_for_poll(self, station: Station) -> None:
        """Give a station to the poll that has waited for it, or sessions could keep it for good."""
        for ticket in self._parked.get(station, ()):
            if ticket.hold and self._class_of(ticket) is self._polls and not ticket.outcome.done():
                station.access.take(ticket.hold)
                return

    def drain(self) -> list[Ticket]:
        tickets = list(self)
        for queue in self._commands, self._follow_ups, self._polls, self._probes:
            queue.clear()
        self._parked.clear()
        self.size = 0
        return tickets

    def charge_probe(self, started: float, ended: float) -> None:
        """Account for the line time that an unanswered probe used."""
        self._next_probe_at = started + (ended - started) / PROBE_SHARE
        self._polls_before_probe = len(self._polls)

    @property
    def wake_at(self) -> float:
        """When `pop` will have something, if nothing is added before then."""
        return self._next_probe_at if self._probes else math.inf

    def _may_go(self, ticket: Ticket) -> bool:
        access = ticket.station.access
        if access.retrying is not None and access.retrying is not ticket.exchange:
            return False
        if ticket.hold is None and access.holder is not None and access.retrying is None:
            # A poll lets single commands through, but not past an earlier call that it holds up.
            parked = self._parked.get(ticket.station, ())
            if not all(other.is_poll or other.outcome.done() for other in parked):
                return False
        return access.admits(ticket.hold)

    def _class_of(self, ticket: Ticket) -> deque[Ticket]:
        if ticket.is_probe:
            return self._probes
        return self._polls if ticket.is_poll else self._commands

    def _next_class(self, now: float) -> deque[Ticket] | None:
        if self._follow_ups and self._poll_was_overdue:
            return self._follow_ups  # or each of its steps would wait out a run of commands
        if self._commands and self._commands_in_a_row < COMMANDS_PER_POLL:
            return self._commands
        if self._follow_ups:
            return self._follow_ups
        probe_due = self._probes and now >= self._next_probe_at - 1e-6
        if probe_due and (self._polls_before_probe <= 0 or not self._polls):
            return self._probes
        return self._polls or self._commands or None

    def _count_turn(self, queue: deque[Ticket]) -> None:
        if queue is not self._commands:
            if not (self._poll_was_overdue and queue is self._follow_ups):
                self._poll_was_overdue = self._commands_in_a_row >= COMMANDS_PER_POLL
            self._commands_in_a_row = 0
            self._polls_before_probe -= queue is self._polls
        elif self._polls or self._follow_ups or self._probes:
            self._commands_in_a_row += 1
