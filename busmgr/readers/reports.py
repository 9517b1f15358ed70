"""What a driver tells whoever listens to its channel. The manager makes events of these."""

from dataclasses import dataclass, field

from busmgr.cards import Card


@dataclass(frozen=True, slots=True)
class Online:
    """The reader has begun to answer, or has stopped."""

    online: bool


@dataclass(frozen=True, slots=True)
class InField:
    """What a poll found. A resting card is found again and again."""

    card: Card | None


@dataclass(frozen=True, slots=True)
class CardRead:
    """A card that the reader announces once, and whose leaving it does not tell."""

    card: Card


@dataclass(frozen=True, slots=True)
class KeypadEntry:
    """A whole entry, without the `#` that ended it."""

    keys: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class InputStates:
    """Every input, changed or not, as the reader itself has debounced them."""

    active: tuple[bool, ...]


@dataclass(frozen=True, slots=True)
class TamperState:
    """The tamper switch, changed or not."""

    active: bool


Report = Online | InField | CardRead | KeypadEntry | InputStates | TamperState
