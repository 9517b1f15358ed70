"""Making events of one reader's reports."""

from collections.abc import Callable, Mapping
from typing import Any

from busmgr.cards import Card
from busmgr.readers import Reader, reports
from busmgr.service import events
from busmgr.service.events import Event


class Reporter:
    def __init__(
        self,
        reader: Reader,
        inputs: Mapping[str, int],
        outputs: Mapping[str, int],
        publish: Callable[[Event], None],
    ) -> None:
        self.states: dict[tuple[str, int], bool] = {}
        """What was last published of each input and output, and of the tamper switch."""
        self._place: dict[str, Any] = {"line": reader.bus.name, "reader": reader.name}
        self._input_names = {number: name for name, number in inputs.items()}
        self._output_names = {number: name for name, number in outputs.items()}
        self._every_input = reader.driver.reports_inputs
        self._publish = publish

    def hear(self, report: reports.Report) -> None:
        publish, place = self._publish, self._place
        match report:
            case reports.Arrival(card, already_present):
                publish(events.CardArrived(**self._about(card), already_present=already_present))
            case reports.Departure(card):
                publish(events.CardLeft(**self._about(card)))
            case reports.Online(True):
                publish(events.ReaderOnline(**place))
            case reports.Online(False, reason):
                publish(events.ReaderOffline(**place, reason=reason))
            case reports.KeypadEntry():
                publish(events.KeysEntered(**place, keys=report.keys))
            case reports.InputStates(states):
                self._inputs(states)
            case reports.OutputState(number, active):
                if (name := self._output_names.get(number)) and self._news(
                    "output", number, active
                ):
                    publish(events.OutputChanged(**place, output=number, name=name, active=active))
            case reports.TamperState(active) if self._news("tamper", 0, active):
                publish(events.TamperChanged(**place, active=active))

    def _inputs(self, states: tuple[bool, ...]) -> None:
        for number, active in enumerate(states):
            name = self._input_names.get(number)
            if (name or self._every_input) and self._news("input", number, active):
                self._publish(
                    events.InputChanged(**self._place, input=number, name=name, active=active)
                )

    def _news(self, kind: str, number: int, active: bool) -> bool:
        known, self.states[kind, number] = self.states.get((kind, number)), active
        return known != active

    def _about(self, card: Card) -> dict[str, Any]:
        details = {name: getattr(card, name) for name in ("bits", "facility", "number")}
        return {
            **self._place,
            "uid": card.uid,
            "partial": card.partial,
            "card_type": card.type,
            **details,
        }
