"""Driving an SL500: its variant, its card-type mode, and the families that it polls."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast, get_args

from busmgr.bus import Repeat
from busmgr.cards import Card, Family, Uid
from busmgr.errors import NoCardError, ReaderError, UnsupportedError
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.driver import AabbDriver
from busmgr.readers.aabb.status import ABOUT_THE_REQUEST
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command

T = TypeVar("T")

# How long a card needs without the field to reset, and with it to start.
_FIELD_SETTLING = 0.005
_RENEWALS_TO_A_MODE = 5
_SR176_UID_BLOCKS = range(4)
# The search tries again by itself.
_INVENTORY_ONCE = replace(c.INVENTORY, repeat=Repeat.FROM_START)
_SEARCH_FOR: dict[Family, c.AabbCommand[Any]] = {
    "iso14443a": c.REQUEST,
    "iso14443b": c.REQUEST_B,
    "iso15693": c.INVENTORY,
    "st": c.ST_SELECT,
}


class Sl500Driver(AabbDriver):
    def __init__(self, channel: Channel, families: Sequence[Family] | None = None) -> None:
        super().__init__(channel)
        self._families = None if families is None else _checked(families)
        self.variant: str | None = None
        self.wants_at88rf020 = False
        # An earlier program may have left one of these selected.
        self.field_reset_due = bool({"iso14443b", "st"}.intersection(self._families or ()))
        self._polled: tuple[Family, ...] = ()
        self._latest_family: Family | None = None
        self._card_type: c.CardType | None = None
        self._renewals = channel.address or 0  # so that neighbours take turns

    async def perform(self, command: Command[T], arguments: bytes) -> T:
        own = cast("c.AabbCommand[T]", command)
        self._require_variant(own)
        if own.card_type is None:
            return await super().perform(own, arguments)
        is_held = self.channel.access.current_hold() is not None
        if is_held and self._card_type == own.card_type and not own.needs_field_reset:
            try:
                return await self._perform_for_card(own, arguments)
            except ReaderError:
                # A poll has no claim until its first turn, so the mode may have changed by then.
                if self._card_type == own.card_type:
                    raise
        async with self.channel.hold():
            if self._card_type != own.card_type:
                self._card_type = None  # unknown, should the reply be lost
                # Firmware with one mode may lack the command.
                await self.set_up.send(c.SET_CARD_TYPE, own.card_type)
                self._card_type = own.card_type
            return await self._perform_for_card(own, arguments)

    async def enter(self, card_type: c.CardType) -> None:
        self._card_type = None  # unknown, should the reply be lost
        await self.run(c.SET_CARD_TYPE, card_type)
        self._card_type = card_type

    async def scan(self) -> Card | None:
        """Look for each of the chosen families in turn."""
        await self.ready()
        await self._revive_cards()
        families, empty_rounds = self._polled, self.search.empty_answers
        # Going on from the latest saves a change of mode, and keeps a resting card the winner.
        first = families.index(self._latest_family) if self._latest_family in families else 0
        for family in families[first:] + families[:first]:
            self._latest_family = family
            try:
                return await self._look_for(family)
            except NoCardError:
                continue
        # A card that ignored one request is asked again, however many other families were tried.
        self.search.empty_answers = empty_rounds + 1
        return None

    async def select(self, uid: Uid | None) -> Card | None:
        await self._revive_cards()
        return await super().select(uid)

    async def rest(self) -> None:
        if self._card_type == "iso14443a":
            await super().rest()

    async def _look_for(self, family: Family) -> Card | None:
        if family == "iso14443a":
            return await super().scan()
        if family == "iso14443b":
            return Card((await self.call(c.REQUEST_B, True)).pupi, family)
        if family == "st":
            return Card(await self._st_uid(), family)
        if tags := await self.call(_INVENTORY_ONCE):
            return Card(min(tag.uid for tag in tags), family)
        raise NoCardError("the inventory is empty")

    async def _st_uid(self) -> Uid:
        await self.call(c.ST_SELECT)
        try:
            return await self.call(c.SRIX4K_UID)
        except ReaderError:
            await self._revive_cards()  # an SR176, which the strange command may have upset
        await self.call(c.ST_SELECT)
        try:
            return Uid(b"".join([await self.call(c.SR176_READ, n) for n in _SR176_UID_BLOCKS]))
        except ReaderError as error:
            raise NoCardError("the card has gone") from error

    async def _perform_for_card(self, command: c.AabbCommand[T], arguments: bytes) -> T:
        was_due = self.field_reset_due
        self.field_reset_due |= command.needs_field_reset  # beforehand, in case the reply is lost
        try:
            return await super().perform(command, arguments)
        except NoCardError:
            if command.needs_field_reset:
                self.field_reset_due = was_due
            raise
        except ReaderError as error:
            if error.status in ABOUT_THE_REQUEST or self.may_have_restarted():
                self.channel.forget_set_up()  # it may have restarted in another mode
            raise

    def _has(self, command: c.AabbCommand[Any]) -> bool:
        return self.variant is None or self.variant in command.variants

    def _require_variant(self, command: c.AabbCommand[Any]) -> None:
        if not self._has(command):
            able = " or ".join(f"SL500{letter}" for letter in command.variants)
            problem = f"the SL500{self.variant} does not have this command; it takes an {able}"
            raise self.channel.here(UnsupportedError(problem), command.name)

    async def _greet(self) -> str:
        model = await super()._greet()
        if model:
            named = re.search(r"SL500([LADF])", model)
            self.variant = named[1] if named else None
        self.features = AabbDriver.features if self._has(c.REQUEST) else frozenset({"beep"})
        self._choose_families()
        return model

    def _choose_families(self) -> None:
        """One family that the variant lacks must not shut the door to the others."""
        wanted = self._families or (("iso15693",) if self.variant == "D" else ("iso14443a",))
        # With none left, the first poll's command says what is missing.
        polled = tuple(family for family in wanted if self._has(_SEARCH_FOR[family])) or wanted
        if polled not in (wanted, self._polled):
            self.channel.warn(
                "reader cannot read some families",
                variant=self.variant,
                skipped=[family for family in wanted if family not in polled],
            )
        self._polled = polled

    async def _renew(self) -> None:
        # Only the F has a choice of modes, and it seems to start in type A.
        self._renewals += 1
        in_first_mode = self._card_type == "iso14443a" and self._renewals % _RENEWALS_TO_A_MODE
        if self.variant in ("F", None) and not in_first_mode:
            self._card_type = None
        await super()._renew()

    async def _restore(self) -> None:
        self._card_type = None
        await super()._restore()

    async def _free_cards(self) -> None:
        await super()._free_cards()
        await self._revive_cards()

    async def _revive_cards(self) -> None:
        """Cut the field if a card may be ignoring requests. Nothing else wakes every kind."""
        if not (self.field_reset_due and self.antenna_wanted):
            return
        await self.ready()
        try:
            for on in False, True:
                await self.set_up.send(c.SET_ANTENNA, on)
                await asyncio.sleep(_FIELD_SETTLING)
        except BaseException:
            self.channel.forget_set_up()  # the antenna must not stay off
            raise
        self.field_reset_due = False


def _checked(families: Sequence[Family]) -> tuple[Family, ...]:
    known = get_args(Family)
    listed = isinstance(families, Sequence) and not isinstance(families, str)
    if not (listed and families and all(family in known for family in families)):
        choices = ", ".join(map(repr, known))
        raise ValueError(f"families must be a list of one or more of {choices}, not {families!r}")
    return tuple(dict.fromkeys(families))
