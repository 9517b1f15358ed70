"""What a driver tells whoever listens to its channel. The manager makes events of these."""

from dataclasses import dataclass, field

from busmgr.cards import Card


@dataclass(frozen=True, slots=True)
class Online:
    """The reader has begun to answer, or has stopped."""

    online: bool
    reason: str | None = None
    """Why it is offline, unless by silence."""


@dataclass(frozen=True, slots=True)
class Arrival:
    card: Card
    already_present: bool = False


@dataclass(frozen=True, slots=True)
class Departure:
    card: Card


@dataclass(frozen=True, slots=True)
class KeypadEntry:
    """A whole entry, without the `#` that ended it."""

    keys: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class InputStates:
    """Every input, changed or not, and already debounced."""

    active: tuple[bool, ...]


@dataclass(frozen=True, slots=True)
class TamperState:
    """The tamper switch, changed or not."""

    active: bool


@dataclass(frozen=True, slots=True)
class OutputState:
    """An output has been set, or has fallen back."""

    number: int
    active: bool


Report = Online | Arrival | Departure | OutputState | KeypadEntry | InputStates | TamperState
