"""What a site reports, and its JSON form."""

import json
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, ClassVar
from uuid import uuid4

from busmgr.cards import Uid


def _now() -> datetime:
    """To the millisecond, so that an event equals its stored form."""
    now = datetime.now(UTC)
    return now.replace(microsecond=now.microsecond // 1000 * 1000)


def format_time(time: datetime) -> str:
    """Always the same width, so that text order is time order."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True, kw_only=True)
class Event:
    """Base class. `id` is unique across restarts and machines, and `time` is in UTC."""

    kind: ClassVar[str]
    """The `event` field of the JSON form."""

    id: str = field(default_factory=lambda: str(uuid4()))
    time: datetime = field(default_factory=_now)

    def to_json(self) -> str:
        """One line of ASCII, as `busmgr run` prints it."""
        time = format_time(self.time)
        record: dict[str, Any] = {"id": self.id, "time": time, "event": self.kind}
        for item in fields(self):
            if (value := getattr(self, item.name)) != item.default:
                record.setdefault(item.name, value)
        return json.dumps(record, default=str)


@dataclass(frozen=True, kw_only=True)
class LineEvent(Event):
    line: str


@dataclass(frozen=True, kw_only=True)
class ReaderEvent(LineEvent):
    reader: str


@dataclass(frozen=True, kw_only=True)
class CardEvent(ReaderEvent):
    uid: Uid
    partial: bool = False
    """Whether `uid` is only the start of a longer UID, which many cards may share."""
    card_type: str | None = None
    """`Card.type`."""
    bits: int | None = None
    facility: int | None = None
    number: int | None = None
    """These three are from OSDP readers, as on `Card`."""


@dataclass(frozen=True, kw_only=True)
class CardArrived(CardEvent):
    """A card came into a reader's field."""

    kind = "card_arrived"

    already_present: bool = False
    """Whether it lay there when polling began or the reader came back, so that nobody tapped."""


class CardLeft(CardEvent):
    """Another card took its place, or the field was empty for three polls and `leave_after`."""

    kind = "card_left"


@dataclass(frozen=True, kw_only=True)
class KeysEntered(ReaderEvent):
    """Somebody typed on a keypad, and ended with `#`. It may be a PIN: never log or store it."""

    kind = "keys_entered"

    keys: str = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class InputChanged(ReaderEvent):
    """An input's first state, or a change that has outlasted its contact's bounce."""

    kind = "input_changed"

    input: int
    name: str | None = None
    active: bool


@dataclass(frozen=True, kw_only=True)
class OutputChanged(ReaderEvent):
    """An output that the config names was switched, or fell back."""

    kind = "output_changed"

    output: int
    name: str
    active: bool


@dataclass(frozen=True, kw_only=True)
class TamperChanged(ReaderEvent):
    """The first state of a reader's tamper switch, or a change."""

    kind = "tamper_changed"

    active: bool


class ReaderOnline(ReaderEvent):
    """A reader answered, for the first time or after being offline."""

    kind = "reader_online"


@dataclass(frozen=True, kw_only=True)
class ReaderOffline(ReaderEvent):
    """A reader missed six replies in a row on a line that is up, or cannot be trusted."""

    kind = "reader_offline"

    reason: str | None = None
    """Given for a reader that answers, such as one with another key."""


class LineUp(LineEvent):
    """A port opened, for the first time or after being lost."""

    kind = "line_up"


@dataclass(frozen=True, kw_only=True)
class LineDown(LineEvent):
    """A port was lost or cannot be opened. It is tried again until it opens."""

    kind = "line_down"

    reason: str


@dataclass(frozen=True, kw_only=True)
class EventsLost(Event):
    """This consumer fell behind, and `count` events that belonged here were dropped."""

    kind = "events_lost"

    count: int
