"""The search for a card, for readers that are asked what is in their field."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import TypeVar

from busmgr.bus import Repeat
from busmgr.cards import Card, Uid
from busmgr.errors import LOST_REPLY, BusmgrError, NoCardError, RadioError, ReaderError
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command
from busmgr.readers.driver import Driver
from busmgr.readers.steps import CardSteps

T = TypeVar("T")


class CardSearch:
    """Knows what state the last search left the cards in, and so how to start the next."""

    def __init__(self, channel: Channel, steps: CardSteps) -> None:
        self.channel = channel
        self.steps = steps
        self.card_awake = False
        """Whether a card has been found, and not halted since."""
        self.empty_answers = 0
        """How many commands in a row have moved no card's state, because none answered."""
        self._refresh_at = 0.0
        self._timeouts_at_refresh = 0

    async def find(
        self,
        look: Callable[[], Awaitable[Card | None]],
        retry_on: tuple[type[BusmgrError], ...] = LOST_REPLY,
    ) -> Card | None:
        """Run a sequence that begins with a request, from its start as often as it takes."""
        failures, asked_twice, may_refresh = 0, False, True
        while True:
            try:
                if self.card_awake:
                    # Halted, it also keeps winning against a second card, instead of taking turns.
                    await self.rest_card()
                card = await look()
            except NoCardError:
                card = None
            except retry_on:
                failures += 1
                if not self.channel.count_retry(failures):
                    raise
                asked_twice = False
                continue
            except RadioError:
                card, may_refresh = None, False  # the field is plainly on
            if card is not None:
                self.card_awake = True
                self.suspect_restart()  # its departure could really be one
                return card
            # A card that is awake ignores one request, so the first "no card" proves nothing.
            if self.empty_answers < 2 and not asked_twice:
                asked_twice = True
            elif may_refresh and self.refresh_due() and await self.steps.refresh():
                may_refresh = False
            else:
                return None

    async def select(self, uid: Uid | None) -> Card:
        """Select `uid`, or any card. The reader must be held."""
        self.steps.expect_card()
        card = await self.find(lambda: self.steps.select(uid), (*LOST_REPLY, ReaderError))
        if card is None:
            wanted = "no card is" if uid is None else f"card {uid} is not"
            problem = f"{wanted} in the field; hold it to the reader"
        elif uid is not None and card.uid != uid:
            problem = f"found card {card.uid} instead of {uid}"
        else:
            return card
        raise self.channel.here(NoCardError(problem), "select")

    async def rest_card(self) -> None:
        self.card_awake = False
        with suppress(ReaderError):
            await self.steps.rest()

    def suspect_restart(self) -> None:
        """Do not believe the next "no card" without a refresh."""
        self._refresh_at = 0.0

    def trust_set_up(self) -> None:
        """The reader has just been initialised, which is as good as a refresh."""
        self._refresh_at = self.channel.now() + self.steps.refresh_every

    def refresh_due(self) -> bool:
        """Whether it is time for one, which the caller must then make."""
        now, timeouts = self.channel.now(), self.channel.station.counters.timeouts
        if now < self._refresh_at and timeouts == self._timeouts_at_refresh:
            return False
        self._refresh_at, self._timeouts_at_refresh = now + self.steps.refresh_every, timeouts
        return True


class FieldDriver(Driver, CardSteps):
    """A driver whose polls and sessions are made of the `CardSteps` that it supplies."""

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.search = CardSearch(channel, self)

    def prepared(self) -> AbstractAsyncContextManager[None]:
        return self.channel.set_up(self._initialise_for_cards)

    async def _initialise_for_cards(self) -> None:
        await self.initialise()
        self.search.trust_set_up()

    async def look(self) -> Card | None:
        card = await self.search.find(self.scan)
        self.channel.report_field(card)
        return card

    async def perform(self, command: Command[T], arguments: bytes) -> T:
        exchange, search = self.exchange(command, arguments), self.search
        if command.repeat is Repeat.SAFE:
            return await self.channel.run(exchange)
        empty = False
        try:
            return await self.channel.run(exchange)
        except NoCardError:
            empty = True
            raise
        finally:
            search.empty_answers = search.empty_answers + 1 if empty else 0
