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
from busmgr.bus.holds import POLL, Hold
from busmgr.bus.settings import Timing
from busmgr.bus.station import Station

COMMANDS_PER_POLL = 8
PROBE_SHARE = 0.1
# A reader that has missed a reply waits while a healthy one's poll has lost this much to timeouts.
MOST_LOST_BY_A_POLL = 0.2
# A neighbour that answered this lately is taken to be polled, and to want the line again soon.
_NEIGHBOUR_MEMORY = 2.0


@dataclass(slots=True, eq=False)
class Ticket:
    """One caller's place in the queue, for one attempt."""

    station: Station
    hold: Hold | None
    exchange: Exchange[Any] | None
    """None asks only for the hold."""
    timing: Timing
    outcome: asyncio.Future[Any]
    is_poll: bool = False
    is_probe: bool = False
    lost_before: float = 0.0
    """The line's time lost to timeouts when this joined the queue."""

    @property
    def gives_way(self) -> bool:
        """False in a session whose reader has died under it: it may have a debit to settle."""
        return self.hold is None or self.hold.gives_way


class TurnQueue:
    """Commands before polls, polls before probes, each class in order and none starved.

    What goes to a reader that has stopped answering is held back, so as not to blind the rest.
    """

    def __init__(self) -> None:
        self.size = 0
        self._commands: deque[Ticket] = deque()
        self._polls: deque[Ticket] = deque()
        self._probes: deque[Ticket] = deque()
        self._follow_ups: deque[Ticket] = deque()
        self._rechecks: deque[Ticket] = deque()
        self._queues = self._commands, self._follow_ups, self._rechecks, self._polls, self._probes
        self._lost_time = 0.0
        self.last_answer: tuple[Station | None, float] = None, -math.inf
        """Who last answered, and when."""
        self._command_was_probe = False
        self._parked: dict[Station, list[Ticket]] = {}
        self._commands_in_a_row = 0
        self._poll_was_overdue = False
        self._polls_before_probe = 0
        self._next_probe_at = 0.0

    def __iter__(self) -> Iterator[Ticket]:
        return chain(*self._queues, *self._parked.values())

    def add(self, ticket: Ticket, *, retry: bool = False) -> None:
        if ticket.is_poll and ticket.station.health.online is False:
            ticket.is_probe = True
            if not self._probes:
                self._polls_before_probe = len(self._polls)
        queue = self._class_of(ticket)
        if queue is self._polls and ticket.station.access.holder is ticket.hold and not retry:
            # The later steps of a poll share its turn, or each would cost a whole round.
            queue = self._follow_ups
        ticket.lost_before = self._lost_time
        queue.append(ticket)
        self.size += 1

    def put_back(self, ticket: Ticket) -> None:
        """Return a ticket to the head of its class."""
        self._class_of(ticket).appendleft(ticket)
        self.size += 1

    def remove(self, ticket: Ticket) -> None:
        parked = self._parked.get(ticket.station, [])
        for queue in self._class_of(ticket), self._follow_ups, self._rechecks, parked:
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
            elif not self._may_go(ticket):
                self._parked.setdefault(station, []).append(ticket)
            elif not (station.health.misses and self._hold_back(ticket, queue, now)):
                self.size -= 1
                if ticket.hold is not None:
                    station.access.take(ticket.hold)
                self._count_turn(queue, ticket)
                return ticket
        return None

    def unpark(self, station: Station) -> bool:
        """Let those who waited for a station's hold go next. Returns whether there were any."""
        if not (parked := self._parked.pop(station, None)):
            return False
        access = station.access
        if access.holder is not None and access.holder.purpose is not POLL:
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
        for queue in self._queues:
            queue.clear()
        self._parked.clear()
        self.size = 0
        return tickets

    def note_miss(self, ticket: Ticket, started: float, ended: float) -> None:
        """Account for the line time that an unanswered request used."""
        self._lost_time += ended - started
        if ticket.is_probe:
            self._next_probe_at = started + (ended - started) / PROBE_SHARE
            self._polls_before_probe = len(self._polls)

    def wanted_by_others(self, station: Station, now: float) -> bool:
        """Whether a neighbour that answers is using the line, or waiting for it."""
        last, answered_at = self.last_answer
        if last is not station and now < answered_at + _NEIGHBOUR_MEMORY:
            return True
        return any(each.station.health.online and each.station is not station for each in self)

    def take_commands_behind(self, station: Station) -> list[Ticket]:
        """Remove those that have waited for a dead reader's turn, and give way."""
        parked = self._parked.get(station, [])
        taken = {
            each: None for each in parked if each.exchange and each.gives_way and not each.is_poll
        }
        parked[:] = [each for each in parked if each not in taken]
        self.size -= len(taken)
        return list(taken)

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

    def _hold_back(self, ticket: Ticket, queue: deque[Ticket], now: float) -> bool:
        """Set aside a request to a reader that has missed its last reply, if it should wait."""
        station = ticket.station
        if ticket.exchange is None or queue is self._probes or queue is self._rechecks:
            return False
        if (
            station.health.online is False
            and ticket.gives_way
            and self.wanted_by_others(station, now)
        ):
            ticket.is_probe = True
            self._probes.insert(self._command_was_probe, ticket)  # turn about with the true probes
        elif self._rechecks or self._polls_have_lost_too_much():
            self._rechecks.append(ticket)
        else:
            return False
        if not ticket.is_poll:
            station.access.retrying = ticket.exchange  # so that later commands stay behind it
        return True

    def _polls_have_lost_too_much(self) -> bool:
        for ticket in self._polls:
            if not ticket.station.health.misses:
                return self._lost_time - ticket.lost_before > MOST_LOST_BY_A_POLL
        return False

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
        if self._rechecks and not self._polls_have_lost_too_much():
            return self._rechecks
        probe_due = self._probes and now >= self._next_probe_at - 1e-6
        if probe_due and (self._polls_before_probe <= 0 or not self._polls):
            return self._probes
        return self._polls or self._commands or None

    def _count_turn(self, queue: deque[Ticket], ticket: Ticket) -> None:
        if queue is self._probes:
            self._command_was_probe = not ticket.is_poll
        if queue is not self._commands:
            if not (self._poll_was_overdue and queue is self._follow_ups):
                self._poll_was_overdue = self._commands_in_a_row >= COMMANDS_PER_POLL
            self._commands_in_a_row = 0
            self._polls_before_probe -= queue is self._polls
        elif self._polls or self._follow_ups or self._rechecks or self._probes:
            self._commands_in_a_row += 1
