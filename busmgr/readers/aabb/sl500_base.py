"""What an SL500 keeps track of: its variant, its card-type mode, and the families it polls."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast, get_args

from busmgr.bus import Bus
from busmgr.cards import Family
from busmgr.errors import NoCardError, ReaderError, UnsupportedError
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.status import ABOUT_THE_REQUEST
from busmgr.readers.command import Command

T = TypeVar("T")

# How long a card needs without the field to reset, and with it to start.
_FIELD_SETTLING = 0.005
_SEARCH_FOR: dict[Family, c.AabbCommand[Any]] = {
    "iso14443a": c.REQUEST,
    "iso14443b": c.REQUEST_B,
    "iso15693": c.INVENTORY,
    "st": c.ST_SELECT,
}


class Sl500Base(AabbReader):
    model = "sl500"

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        families: Sequence[Family] | None = None,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        """`families` is what `poll` looks for: by default ISO 14443A, or ISO 15693 on the D."""
        self._families = None if families is None else _checked(families)
        self._variant: str | None = None
        self._polled: tuple[Family, ...] = ()
        self._card_type: c.CardType | None = None
        self._wants_at88rf020 = False
        # An earlier program may have left one of these selected.
        self._cards_deaf = bool({"iso14443b", "st"}.intersection(self._families or ()))
        super().__init__(
            bus,
            address,
            name=name,
            packet_timeout=packet_timeout,
            byte_timeout=byte_timeout,
            retries=retries,
        )

    async def variant(self) -> str | None:
        """The letter L, A, D or F. With any other model string None, and no command is withheld."""
        await self._ready()
        return self._variant

    async def set_card_type(self, card_type: c.CardType) -> None:
        """Commands that look for a card switch to its type themselves.

        "at88rf020" also becomes the type that `request_b` switches to, until another is set.
        """
        c.SET_CARD_TYPE.encode((card_type,))
        async with self._hold():
            await self._ready()
            await self._enter(card_type)
            self._wants_at88rf020 = card_type == "at88rf020"

    async def _call(self, command: Command[T], *values: Any) -> T:
        own = cast("c.AabbCommand[T]", command)
        own.encode(values)
        await self._ready()
        self._require_variant(own)
        if own.card_type is None:
            return await super()._call(own, *values)
        hold = self._station.current_hold()
        if hold is not None and self._card_type == own.card_type and not own.deafens:
            try:
                return await self._call_for_card(own, values)
            except ReaderError:
                # A poll has no claim until its first turn, so the mode may have changed by then.
                if self._card_type == own.card_type:
                    raise
        async with self._station.hold(join=hold):
            if self._card_type != own.card_type:
                with suppress(ReaderError):  # firmware with one mode may lack the command
                    await self._enter(own.card_type)
                self._card_type = own.card_type
            return await self._call_for_card(own, values)

    async def _call_for_card(self, command: c.AabbCommand[T], values: tuple[Any, ...]) -> T:
        if command.deafens:  # beforehand, in case the reply is lost
            were_deaf, self._cards_deaf = self._cards_deaf, True
        try:
            return await super()._call(command, *values)
        except NoCardError:
            if command.deafens:
                self._cards_deaf = were_deaf
            raise
        except ReaderError as error:
            if error.status in ABOUT_THE_REQUEST or self._refresh_due():
                self._reinitialise()  # it may have restarted in another mode
            raise

    def _has(self, command: c.AabbCommand[Any]) -> bool:
        return self._variant is None or self._variant in command.variants

    def _require_variant(self, command: c.AabbCommand[Any]) -> None:
        if not self._has(command):
            able = " or ".join(f"SL500{letter}" for letter in command.variants)
            problem = f"the SL500{self._variant} does not have this command; it takes an {able}"
            raise self._here(UnsupportedError(problem), command.name)

    async def _enter(self, card_type: c.CardType) -> None:
        self._card_type = None  # unknown, should the reply be lost
        await self._run(c.SET_CARD_TYPE, card_type)
        self._card_type = card_type

    async def _greet(self) -> str:
        model = await super()._greet()
        named = re.search(r"SL500([LADF])", model)
        self._variant = named[1] if named else None
        self._choose_families()
        return model

    def _choose_families(self) -> None:
        """One family that the variant lacks must not shut the door to the others."""
        wanted = self._families or (("iso15693",) if self._variant == "D" else ("iso14443a",))
        # With none left, the first poll's command says what is missing.
        polled = tuple(family for family in wanted if self._has(_SEARCH_FOR[family])) or wanted
        if polled not in (wanted, self._polled):
            self._station.log.warning(
                "reader cannot read some families",
                reader=self.name,
                variant=self._variant,
                skipped=[family for family in wanted if family not in polled],
            )
        self._polled = polled

    async def _restore(self) -> None:
        self._card_type = None
        await super()._restore()

    async def _polled_families(self) -> tuple[Family, ...]:
        await self._ready()
        return self._polled

    async def _free_cards(self) -> None:
        await super()._free_cards()
        await self._revive_cards()

    async def _revive_cards(self) -> None:
        """Cut the field if a card may be ignoring requests. Nothing else wakes every kind."""
        if not (self._cards_deaf and self._antenna_wanted):
            return
        try:
            for on in False, True:
                with suppress(ReaderError):
                    await self._call(c.SET_ANTENNA, on)
                await asyncio.sleep(_FIELD_SETTLING)
        except BaseException:
            self._reinitialise()  # the antenna must not stay off
            raise
        self._cards_deaf = False


def _checked(families: Sequence[Family]) -> tuple[Family, ...]:
    known = get_args(Family)
    listed = isinstance(families, Sequence) and not isinstance(families, str)
    if not (listed and families and all(family in known for family in families)):
        choices = ", ".join(map(repr, known))
        raise ValueError(f"families must be a list of one or more of {choices}, not {families!r}")
    return tuple(dict.fromkeys(families))
