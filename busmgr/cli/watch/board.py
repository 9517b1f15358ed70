"""What `busmgr watch` knows about a site, kept up from its events and its counters."""

from collections import deque
from dataclasses import dataclass

from busmgr.bus import Counters
from busmgr.cards import Uid
from busmgr.service import CardArrived, CardLeft, Event, LineDown, LineUp, Manager
from busmgr.service.events import ReaderEvent

_LATENCY_SAMPLES = 8
_RECENT_EVENTS = 5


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
    latency: float | None
    timeouts: int
    bad_frames: int
    noise_bytes: int

    def record(self) -> dict[str, object]:
        card = self.card if self.present else None
        return {
            "reader": self.reader,
            "line": self.line,
            "model": self.model,
            "address": self.address,
            "state": self.state,
            "card": card and notations(card.uid) | {"partial": card.partial},
            "latency_ms": None if self.latency is None else round(self.latency * 1000, 1),
            "timeouts": self.timeouts,
            "bad_frames": self.bad_frames,
            "noise_bytes": self.noise_bytes,
        }


def notations(uid: Uid) -> dict[str, object]:
    """As text, since a long UID's number is too large for some JSON readers."""
    return {
        "uid": str(uid),
        "decimal": str(uid.decimal("big")),
        "decimal_reversed": str(uid.decimal("little")),
        "wiegand_26": str(uid.wiegand(26)),
        "wiegand_34": str(uid.wiegand(34)),
    }


class Board:
    def __init__(self, site: Manager) -> None:
        self.recent: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self.latest_card: CardArrived | None = None
        self.lines_down: dict[str, str] = {}
        """Why, by line."""
        self._site = site
        self._cards: dict[str, CardArrived] = {}
        self._present: set[str] = set()
        self._samples = {name: deque([Counters()], _LATENCY_SAMPLES) for name in site.readers}

    def note(self, event: Event) -> None:
        if isinstance(event, CardArrived):
            self.latest_card = self._cards[event.reader] = event
            self._present.add(event.reader)
        elif isinstance(event, CardLeft):
            self._present.discard(event.reader)
        elif isinstance(event, LineDown):
            self.lines_down[event.line] = event.reason
        elif isinstance(event, LineUp):
            self.lines_down.pop(event.line, None)
        if isinstance(event, ReaderEvent):
            self.recent.append(event)

    def sample(self) -> None:
        """Latency is the mean since the oldest of the last few samples."""
        for name, samples in self._samples.items():
            samples.append(self._site.readers[name].counters)

    def rows(self) -> list[Row]:
        return [self.row(name) for name in self._samples]

    def row(self, name: str) -> Row:
        reader, then = self._site.readers[name], self._samples[name][0]
        now = reader.counters
        answers = sum(now.latency_counts) - sum(then.latency_counts)
        state = {None: "starting", True: "online", False: "offline"}[reader.online]
        return Row(
            reader=name,
            line=reader.bus.name,
            model=reader.model,
            address=reader.address,
            state="line down" if reader.bus.name in self.lines_down else state,
            card=self._cards.get(name),
            present=name in self._present,
            latency=(now.latency_seconds - then.latency_seconds) / answers if answers else None,
            timeouts=now.timeouts,
            bad_frames=now.bad_frames,
            noise_bytes=now.noise_bytes,
        )
