"""What a site's events add up to."""

from collections import defaultdict

from busmgr.service.config import SiteConfig
from busmgr.service.events import (
    CardArrived,
    CardLeft,
    Event,
    InputChanged,
    LineDown,
    LineUp,
    OutputChanged,
    ReaderOffline,
    ReaderOnline,
    TamperChanged,
)

Contact = InputChanged | OutputChanged | TamperChanged


class SiteState:
    """The events that still hold: lines and readers that are down, cards, and contacts."""

    def __init__(self) -> None:
        self.reloads = 0
        """Each may have taken something away, with no event."""
        self.lines_down: dict[str, LineDown] = {}
        self.offline: dict[str, ReaderOffline] = {}
        self.cards: dict[str, CardArrived] = {}
        self._contacts: defaultdict[str, dict[tuple[str, int], Contact]] = defaultdict(dict)

    def note(self, event: Event) -> None:
        """Take one more event into account."""
        match event:
            case LineDown():
                self.lines_down[event.line] = event
            case LineUp():
                self.lines_down.pop(event.line, None)
            case ReaderOffline():
                self.offline[event.reader] = event
            case ReaderOnline():
                self.offline.pop(event.reader, None)
            case CardArrived():
                self.cards[event.reader] = event
            case CardLeft():
                self.cards.pop(event.reader, None)
            case InputChanged(input=number) | OutputChanged(output=number):
                self._contacts[event.reader][event.kind, number] = event
            case TamperChanged():
                self._contacts[event.reader][event.kind, 0] = event

    def contacts(self, reader: str) -> list[Contact]:
        """The latest event of each of a reader's inputs and outputs, and of its tamper switch."""
        known = self._contacts.get(reader, {}).copy()  # metrics are read from another thread
        return [known[key] for key in sorted(known)]

    def contact_record(self, reader: str) -> dict[str, object]:
        """The same for JSON, by name or else by number. What a reader lacks is left out."""
        record: dict[str, object] = {}
        inputs: dict[str, bool] = {}
        outputs: dict[str, bool] = {}
        for event in self.contacts(reader):
            if isinstance(event, InputChanged):
                record["inputs"] = inputs
                inputs[event.name or f"#{event.input}"] = event.active
            elif isinstance(event, OutputChanged):
                record["outputs"] = outputs
                outputs[event.name] = event.active
            else:
                record["tamper"] = event.active
        return record

    def events(self) -> list[Event]:
        """Those that would bring another `SiteState` to this one."""
        contacts = (event for each in self._contacts.values() for event in each.values())
        return [*self.lines_down.values(), *self.offline.values(), *self.cards.values(), *contacts]

    def follow(self, config: SiteConfig) -> None:
        """Forget what a new config has no place for."""
        self.reloads += 1
        standing = [event for event in self.events() if _fits(event, config)]
        self.lines_down, self.offline, self.cards, self._contacts = {}, {}, {}, defaultdict(dict)
        for event in standing:
            self.note(event)


def _fits(event: Event, config: SiteConfig) -> bool:
    if isinstance(event, LineDown):
        return event.line in config.lines
    if (reader := config.readers.get(getattr(event, "reader", ""))) is None:
        return False
    if isinstance(event, InputChanged):
        return event.name == {n: name for name, n in reader.inputs.items()}.get(event.input)
    return not isinstance(event, OutputChanged) or reader.outputs.get(event.name) == event.output
