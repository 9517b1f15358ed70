"""The space in front of a simulated reader's antenna."""

from typing import TypeVar

from busmgr.sim.cards.base import SAK_MORE_LEVELS, CardError, Failure, SimCard, State, TypeACard

C = TypeVar("C")


class Field:
    """Every card in it hears every command. When none answers, methods raise `CardError`."""

    def __init__(self) -> None:
        self.cards: list[SimCard] = []
        self.on = True

    def switch(self, on: bool) -> None:
        self.on = on
        if not on:
            self.reset()

    def reset(self) -> None:
        for card in self.cards:
            card.reset()

    def powered(self, kind: type[C]) -> list[C]:
        return [card for card in self.cards if isinstance(card, kind)] if self.on else []

    def settle(self) -> None:
        """Send awake cards back to sleep, as firmware that repeats its requests in effect does."""
        for card in self.powered(TypeACard):
            card.drop_out()

    def request(self, wake_all: bool) -> int:
        answers = [card.atqa for card in self.powered(TypeACard) if card.request(wake_all)]
        return max(_heard(answers))

    def anticollision(self, level: int = 1) -> tuple[bytes, bool]:
        """The winning part of a UID, and whether there was a contest."""
        parts = [card.anticollision(level) for card in self.powered(TypeACard)]
        answers = _heard([part for part in parts if part is not None])
        return max(answers), len(set(answers)) > 1

    def select(self, uid_part: bytes, level: int = 1) -> int:
        saks = [card.select(level, uid_part) for card in self.powered(TypeACard)]
        return _heard([sak for sak in saks if sak is not None])[0]

    def activate(self, wake_all: bool = True) -> TypeACard:
        """Request, then anticollision and select at each cascade level."""
        self.request(wake_all)
        level = 1
        while self.select(self.anticollision(level)[0], level) == SAK_MORE_LEVELS:
            level += 1
        return self.selected(TypeACard)

    def halt(self) -> None:
        for card in self.powered(TypeACard):
            card.halt()

    def selected(self, kind: type[C]) -> C:
        """The selected type A card. One of another kind does not understand, and drops out."""
        for card in self.powered(TypeACard):
            if card.state is State.ACTIVE and isinstance(card, kind):
                return card
            card.drop_out()
        raise CardError(Failure.SILENT)


def _heard(answers: list[C]) -> list[C]:
    if not answers:
        raise CardError(Failure.SILENT)
    return answers
