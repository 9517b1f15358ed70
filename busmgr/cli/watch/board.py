"""What `busmgr watch` knows about a site, kept up from its events and its counters."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from busmgr.service import CardArrived, Event, KeysEntered, Manager
from busmgr.service.events import ReaderEvent
from busmgr.service.state import SiteState
from busmgr.service.status import reader_status

_LATENCY_SAMPLES = 8
_RECENT_EVENTS = 5
_UID_BITS = (32, 56, 64, 80)


@dataclass(frozen=True, slots=True)
class Row:
    reader: str
    line: str
    model: str
    address: int | None
    state: str
    """One of "starting", "online", "offline" and "line down"."""
    card: CardArrived | None
    """The latest, which may have left."""
    present: bool
    contacts: Mapping[str, Any]
    latency: float | None
    timeouts: int
    bad_frames: int
    noise_bytes: int

    def record(self) -> dict[str, object]:
        """Its JSON form."""
        return {
            "reader": self.reader,
            "line": self.line,
            "model": self.model,
            "address": self.address,
            "state": self.state,
            "card": _card_record(self.card) if self.card and self.present else None,
            **self.contacts,
            "latency_ms": None if self.latency is None else round(self.latency * 1000, 1),
            "timeouts": self.timeouts,
            "bad_frames": self.bad_frames,
            "noise_bytes": self.noise_bytes,
        }


def notations(card: CardArrived) -> dict[str, str]:
    """As text, since a long UID's number is too large for some JSON readers."""
    uid = card.uid
    if card.bits is not None and (card.bits not in _UID_BITS or card.number is not None):
        return {"uid": str(uid)}  # a Wiegand frame, or the like, and not a chip's UID
    return {
        "uid": str(uid),
        "decimal": str(uid.decimal("big")),
        "decimal_reversed": str(uid.decimal("little")),
        "wiegand_26": str(uid.wiegand(26)),
        "wiegand_34": str(uid.wiegand(34)),
        "wiegand_26_reversed": str(uid.wiegand(26, "little")),
        "wiegand_34_reversed": str(uid.wiegand(34, "little")),
    }


def _card_record(card: CardArrived) -> dict[str, object]:
    record = {name: getattr(card, name) for name in ("partial", "already_present", "card_type")}
    if card.bits is not None:
        record |= {"bits": card.bits, "facility": card.facility, "number": card.number}
    return notations(card) | record


def contacts_text(record: Mapping[str, Any]) -> str:
    """From the fields of `SiteState.contact_record`."""
    states = [*record.get("inputs", {}).items(), *record.get("outputs", {}).items()]
    words = [f"{name} {'on' if active else 'off'}" for name, active in states]
    return ", ".join(["TAMPER"] * bool(record.get("tamper")) + words)


class Board:
    def __init__(self, site: Manager | None = None) -> None:
        """With no site of its own, it knows the readers that `sample` is given."""
        self.state = SiteState()
        self.recent: deque[ReaderEvent] = deque(maxlen=_RECENT_EVENTS)
        self.latest_card: CardArrived | None = None
        self._site = site
        self._cards: dict[str, CardArrived] = {}
        self._samples: dict[str, deque[Mapping[str, Any]]] = {}
        self.sample()

    def __contains__(self, reader: str) -> bool:
        return reader in self._samples

    def start_from(self, standing: Iterable[Event]) -> None:
        """Replace the state with a daemon's, given the events that still hold."""
        self.state = SiteState()
        for event in standing:
            self.state.note(event)
        self._cards |= self.state.cards
        self.latest_card = max(self._cards.values(), key=lambda card: card.time, default=None)

    def note(self, event: Event) -> None:
        """Take an event into account. Of a keypad entry nothing is kept."""
        self.state.note(event)
        if isinstance(event, CardArrived):
            self.latest_card = self._cards[event.reader] = event
        if isinstance(event, ReaderEvent) and not isinstance(event, KeysEntered):
            self.recent.append(event)

    def sample(self, readers: Sequence[Mapping[str, Any]] = ()) -> None:
        """Latency is the mean since the oldest of the last few samples."""
        if self._site is not None:
            readers = [reader_status(each, self.state) for each in self._site.readers.values()]
        earlier, self._samples = self._samples, {}
        for reader in readers:
            samples = earlier.get(reader["reader"]) or deque(maxlen=_LATENCY_SAMPLES)
            samples.append(reader)
            self._samples[reader["reader"]] = samples

    def rows(self) -> list[Row]:
        """One for each reader."""
        return [self.row(name) for name in self._samples]

    def row(self, name: str) -> Row:
        """One reader as it is now."""
        samples, site = self._samples[name], self._site
        reader = samples[-1] if site is None else reader_status(site.readers[name], self.state)
        now, then = reader["counters"], samples[0]["counters"]
        answers, seconds = (now[key] - then[key] for key in ("answers", "latency_seconds"))
        return Row(
            **{key: reader[key] for key in ("reader", "line", "model", "address", "state")},
            card=self._cards.get(name),
            present=name in self.state.cards,
            contacts=self.state.contact_record(name),
            latency=seconds / answers if answers > 0 else None,  # a reload resets the counters
            **{key: now[key] for key in ("timeouts", "bad_frames", "noise_bytes")},
        )
