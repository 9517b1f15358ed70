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
from busmgr.readers.command import Command

T = TypeVar("T")

# How long a card needs without the field to reset, and with it to start.
_FIELD_SETTLING = 0.005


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
        self._card_type: c.CardType | None = None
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
        """Commands that look for a card do this themselves, except for "at88rf020"."""
        c.SET_CARD_TYPE.encode((card_type,))
        async with self._hold():
            await self._ready()
            await self._enter(card_type)

    async def _call(self, command: Command[T], *values: Any) -> T:
        own = cast("c.AabbCommand[T]", command)
        own.encode(values)
        await self._ready()
        self._require_variant(own)
        if not own.card_types:
            return await super()._call(own, *values)
        hold = self._station.current_hold()
        if hold is not None and self._card_type in own.card_types and not own.deafens:
            try:
                return await super()._call(own, *values)
            except ReaderError:
                # A poll has no claim until its first turn, so the mode may have changed by then.
                if self._card_type in own.card_types:
                    raise
        async with self._station.hold(join=hold):
            return await self._call_in_its_mode(own, values)

    async def _call_in_its_mode(self, command: c.AabbCommand[T], values: tuple[Any, ...]) -> T:
        if self._card_type not in command.card_types:
            with suppress(ReaderError):  # firmware with one mode may lack the command
                await self._enter(command.card_types[0])
            self._card_type = command.card_types[0]
        were_deaf = self._cards_deaf
        self._cards_deaf |= command.deafens
        try:
            return await super()._call(command, *values)
        except NoCardError:
            self._cards_deaf = were_deaf
            raise

    def _require_variant(self, command: c.AabbCommand[Any]) -> None:
        if self._variant is not None and self._variant not in command.variants:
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
        return model

    async def _restore(self) -> None:
        self._card_type = None
        await super()._restore()

    async def _polled_families(self) -> tuple[Family, ...]:
        await self._ready()
        return self._families or (("iso15693",) if self._variant == "D" else ("iso14443a",))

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
