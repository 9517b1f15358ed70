"""Knowing which settings a reader has in force, and putting back those that it loses.

Only the stored ones can be read, and a quick restart goes unannounced. What gives a difference
away is the time that a select takes.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from busmgr.bus.health import LATEST_REPLY
from busmgr.cards import Card
from busmgr.errors import LOST_REPLY, CorruptReplyError, NoCardError, ReaderError
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import registers
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.registers import TAG_TYPE_BITS, Configuration, Flag, Register
from busmgr.readers.acg.status import Status
from busmgr.readers.driver import Driver

_SILENCES_TO_BELIEVE = 3
_FORMAT_REGISTERS = Register.PROTOCOL, Register.PROTOCOL_2, Register.PROTOCOL_3
_TIME_REGISTERS = (
    Register.RESET_OFF_TIME,
    Register.RESET_RECOVERY_TIME,
    *registers.SELECTION_TIMEOUTS,
)
_READ_AT_START = *_FORMAT_REGISTERS, Register.GUARD_TIME, Register.TAG_TYPES, *_TIME_REGISTERS
# ISO 14443-3 gives a card 5 ms without a field to reset, and 5 ms in one to wake.
_SHORTEST_RESET_MS = 5
_EMPTY_SELECT = 0.038
_FACTORY_SEARCH = Link(None).longest_search()
_SLOW_SELECTS_HEEDED_EVERY, _NEIGHBOURS_HEEDED_EVERY = 1.0, 10.0


class Change(NamedTuple):
    """A command that sets the bits in `mask` of a register, until the next restart."""

    command: AcgCommand[None]
    arguments: tuple[int, ...]
    setting: Register | Flag
    value: int
    mask: int = 0xFF

    @classmethod
    def to(cls, setting: Register | Flag, value: int) -> Self:
        if isinstance(setting, Flag):
            return cls(c.SET_FLAG, (registers.LIVE_FLAGS[setting], value), setting, value)
        return cls(c.SET_REGISTER, (registers.LIVE_REGISTERS[setting], value), setting, value)

    @classmethod
    def of_tag_types(cls, command: AcgCommand[None], value: int, mask: int = 0xFF) -> Self:
        return cls(command, (), Register.TAG_TYPES, value, mask)

    def apply(self, old: Configuration) -> Configuration:
        return old.changed(self.setting, old[self.setting] & ~self.mask | self.value)


FAST_POLL = (
    Change.of_tag_types(c.SET_TAG_TYPE["iso14443a"], TAG_TYPE_BITS["iso14443a"]),
    Change.to(Register.RESET_OFF_TIME, _SHORTEST_RESET_MS),
    Change.to(Register.RESET_RECOVERY_TIME, _SHORTEST_RESET_MS),
)


class LiveSettings:
    """The stored settings, and this handle's changes to them. It keeps the link told of both."""

    def __init__(self, driver: Driver, link: Link, standing: Sequence[Change]) -> None:
        """`standing` changes outlast `forget_changes`."""
        self._driver = driver
        self._channel = driver.channel
        self._link = link
        self._standing = list(standing)
        self._changes = list(standing)
        self._stored = Configuration()
        self._ignores_unknown_registers = False
        self._restore_due = self._is_quick = False
        self._next_heeded = self._next_neighbour_heeded = 0.0
        self._lost_selects = self._idle_noise = 0
        self._has_leftovers: bool | None = None
        """Whether an earlier program seems to have left settings in force. None until known."""
        link.ahead_of_select = self._after_a_neighbours_restart
        self._update()

    async def load(self) -> None:
        """Read the stored settings that shape a reply or its timing, and make the changes again."""
        self._link.round_trip = math.inf
        await self._read_stored(twice=_FORMAT_REGISTERS)
        await self.restore()

    async def change(self, change: Change) -> None:
        await self._driver.call(change.command, *change.arguments)
        target = change.command, change.setting
        kept = [old for old in self._changes if (old.command, old.setting) != target]
        self._changes = [*kept, change]
        self._update()

    def forget_changes(self) -> None:
        self._changes = self._standing.copy()

    def note_stored(self, register: int, value: int) -> None:
        """From now on, any restart brings this value in."""
        if register in _READ_AT_START:
            factory, *_, latest = self._link.possible
            self._link.possible = factory, self._stored, latest.changed(Register(register), value)
            self._is_quick = False

    async def restore(self) -> None:
        """Put in force what should be. A refusal means that the firmware has no such setting."""
        changes = self._changes
        if leftovers := self._has_leftovers:
            await self._read_stored(twice=_READ_AT_START)  # a misread one must not be put in force
            changes = [*_search_settings(self._stored), *changes]
        for change in changes:
            with suppress(ReaderError):
                await self._driver.run(change.command, *change.arguments)
        self._restore_due = False
        if leftovers:
            self._has_leftovers = False

    async def select(self) -> Card:
        """One select, with the settings put back first if the last one cast doubt on them."""
        await self._driver.ready()
        if self._restore_due:
            await self.restore()
        hurry = self._is_quick and not self._channel.is_alone
        try:
            card = await self._driver.call(self._quick_select if hurry else c.SELECT)
        except NoCardError:
            self._judge_time(is_empty=True)
            raise
        except LOST_REPLY:
            self._lost_selects += 1
            self._restore_due, self._is_quick = True, False
            if self._lost_selects > 1:
                self._suspect_leftovers()
            raise
        self._judge_time(is_empty=False)
        return card

    async def try_to_read(self, register: Register) -> int | None:
        """Older firmware lacks some registers, and refuses them or stays silent try after try."""
        for _ in range(1 if self._ignores_unknown_registers else _SILENCES_TO_BELIEVE):
            try:
                value = await self._driver.run(c.READ_REGISTER, register)
            except ReaderError:
                return None
            except LOST_REPLY:
                await self._driver.probe()
                continue
            # In these two, either letter would have reserved bits set.
            is_letter = value in (Status.OUT_OF_RANGE, Status.UNKNOWN_COMMAND)
            refused = is_letter and register in (Register.TAG_TYPES, Register.PROTOCOL_3)
            return None if refused else value
        self._ignores_unknown_registers = True
        return None

    async def _read_stored(self, twice: Sequence[Register]) -> None:
        stored = Configuration()
        for register in _READ_AT_START:
            read = self._read_twice if register in twice else self.try_to_read
            if (value := await read(register)) is not None:
                stored = stored.changed(register, value)
        self._stored, self._is_quick = stored, False
        self._link.possible = Configuration(), stored
        self._update()

    async def _read_twice(self, register: Register) -> int | None:
        """Any stray byte can pass for a register, and a wrong format would spoil every UID."""
        value = await self.try_to_read(register)
        if value != await self.try_to_read(register):
            problem = CorruptReplyError(
                "two reads of a register differ; check the wiring for noise"
            )
            raise self._channel.here(problem, c.READ_REGISTER.name)
        return value

    def _update(self) -> None:
        live = self._stored
        for change in self._changes:
            live = change.apply(live)
        self._link.configure(live)
        self._channel.require_gap(live.guard_time)
        self._reset_time = len(live.tag_types) * live.field_reset_time
        longer_timeouts = max(0, live.selection_time - Configuration().selection_time)
        self._usual_time = _EMPTY_SELECT + self._reset_time + longer_timeouts
        self._quick_select = replace(c.SELECT, usual_time=self._usual_time)
        self.restore_every = self._restore_interval(live)
        """Seconds for which a restart may go unnoticed."""

    def _restore_interval(self, live: Configuration) -> float:
        stored = self._stored
        hides_cards = (
            live[Register.TAG_TYPES] & ~stored[Register.TAG_TYPES]
            or live.field_reset_time > stored.field_reset_time
            or live.selection_time > stored.selection_time
            or any(change.setting is Register.AFI for change in self._changes)
        )
        if hides_cards:
            return 1.0
        # A slow select shows that `fast_poll` is lost. Stations differ, to keep each round short.
        return 5.0 if self._changes != self._standing else 30.0 + (self._link.station or 0) % 30

    def _judge_time(self, is_empty: bool) -> None:
        link, now = self._link, self._channel.now()
        took = link.select_time - link.round_trip
        self._lost_selects = 0
        if is_empty and took >= self._reset_time:
            self._has_leftovers = False
        if took > self._usual_time:
            self._is_quick = False
            if now >= self._next_heeded:  # a slow gateway must not cost a restore for each poll
                self._restore_due, self._next_heeded = True, now + _SLOW_SELECTS_HEEDED_EVERY
        elif is_empty:
            # After a restart, the late reply must fall within the line's quiet time.
            self._is_quick = link.longest_search() <= _FACTORY_SEARCH
            if 2 * _SHORTEST_RESET_MS / 1000 < took < self._reset_time:
                self._suspect_leftovers()  # it cannot have looked for every type of card

    def _after_a_neighbours_restart(self) -> list[tuple[AcgCommand[None], bytes]]:
        """Readers share their power, and each would otherwise cost the line a timeout of its own.

        The sign is a reply that came too late, in the quiet after a loss.
        """
        scheduler, now = self._channel.line.scheduler, self._channel.now()
        earlier, self._idle_noise = self._idle_noise, scheduler.counters.noise_bytes
        came_late = self._idle_noise != earlier and now < scheduler.anonymous_loss_at + LATEST_REPLY
        if not came_late or now < self._next_neighbour_heeded:
            return []
        self._next_neighbour_heeded = now + _NEIGHBOURS_HEEDED_EVERY
        return [(each.command, each.command.encode(each.arguments)) for each in self._changes]

    def _suspect_leftovers(self) -> None:
        if self._has_leftovers is None:
            self._has_leftovers = self._restore_due = True


def _search_settings(wanted: Configuration) -> Iterator[Change]:
    """The changes that make a reader search as `wanted` says, whatever it did before."""
    for place, family in enumerate(wanted.tag_types):
        table = c.INCLUDE_TAG_TYPE if place else c.SET_TAG_TYPE
        yield Change.of_tag_types(table[family], wanted[Register.TAG_TYPES])
    for setting in (*_TIME_REGISTERS, Flag.RECOVERY_MULTIPLIER):
        yield Change.to(setting, wanted[setting])
