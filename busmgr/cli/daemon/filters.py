"""From the filters that a person gives `busmgr events` to a query, and why it found nothing."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import typer

from busmgr.cards import Uid
from busmgr.cli.watch.board import notations
from busmgr.service import events
from busmgr.service.config.mistakes import suggest
from busmgr.service.journal import Query, search
from busmgr.service.journal.query import Contents, cards_in, contents_of

_KINDS = [each.kind for each in vars(events).values() if isinstance(getattr(each, "kind", 0), str)]
_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
_DAYS_AGO = {"today": 0, "yesterday": 1}
_NUMBERS = re.compile(r"([0-9]+)(?:\s*[,:/-]\s*([0-9]+))?")
_MOST_LISTED = 20


def parse_time(text: str, option: str, local: bool) -> datetime:
    word = text.strip().lower()
    try:
        if ago := re.fullmatch(r"(\d+) ?([smhdw])", word):
            return datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: int(ago[1])})
        if word in _DAYS_AGO:
            day = date.today() - timedelta(_DAYS_AGO[word])
            return datetime.combine(day, time()).astimezone(UTC)
        moment = datetime.fromisoformat(word.upper())
        return (moment if moment.tzinfo or local else moment.replace(tzinfo=UTC)).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        cure = (
            "write 2026-01-31, 2026-01-31T08:00+01:00, today, yesterday, "
            "or an age such as 30m, 12h, 7d or 1w"
        )
        raise typer.BadParameter(cure, param_hint=option) from None


def parse_kinds(given: list[str]) -> list[str]:
    kinds = [kind.lower() for kind in given]
    for kind in kinds:
        if kind not in _KINDS:
            raise typer.BadParameter(suggest(kind, _KINDS), param_hint="--event")
    return kinds


def parse_names(given: list[str]) -> list[str]:
    if not all(name.isprintable() for name in given):
        raise typer.BadParameter("the name of a reader or line has only printable characters")
    return given


@dataclass
class Lookup:
    """Matches names and cards with those that a journal holds."""

    path: Path
    remarks: list[str] = field(default_factory=list)
    """What was not found, or was found under another spelling."""

    @cached_property
    def contents(self) -> Contents:
        return contents_of(self.path)

    def readers(self, given: list[str]) -> list[str]:
        return [it for name in given for it in self._named(name, "reader", self.contents.readers)]

    def lines(self, given: list[str]) -> list[str]:
        return [it for name in given for it in self._named(name, "line", self.contents.lines)]

    def uids(self, given: list[str]) -> list[Uid]:
        return [uid for text in given for uid in self._cards(text)]

    def explain_nothing(self, query: Query, local: bool) -> Iterator[str]:
        """What was searched, for an answer that is empty."""
        contents = self.contents
        if not contents.size:
            yield f"no events match: {self.path} is empty"
            return
        span = f"{contents.size} from {contents.earliest} to {contents.latest}"
        yield f"no events match, of {span} in {self.path}"
        yield f"its readers: {_listed(contents.readers)}"
        limits = {"since": query.since, "until": query.until}
        if period := [f"{word} {events.format_time(at)}" for word, at in limits.items() if at]:
            zone = "local time" if local else "UTC, or with --local as local time"
            yield f"searched {' and '.join(period)}; a time with no zone is taken as {zone}"
        if events.KeysEntered.kind in query.kinds:
            yield "keypad entries are never stored"

    def _named(self, name: str, what: str, known: Collection[str]) -> list[str]:
        if name in known:
            return [name]
        if not (alike := [each for each in known if _folded(each) == _folded(name)]):
            self.remarks.append(f"the journal has no {what} {name!r}; it has {_listed(known)}")
        return alike or [name]

    def _cards(self, given: str) -> list[Uid]:
        # With the marks that our CSV and `watch` add.
        text = given.strip().removeprefix("'").removesuffix("+")
        as_hex = None
        with suppress(ValueError):
            as_hex = Uid.of_any_length(text) or None
        numbers = _NUMBERS.fullmatch(text)
        exact = [as_hex] if as_hex and any(search(self.path, Query(uids=[as_hex], last=1))) else []
        others = [] if numbers is None else self._cards_numbered(numbers)
        # Digits alone are hex first. Two numbers were hardly meant as hex.
        found = exact if exact and not (numbers and numbers[2]) else [*exact, *others]
        for uid in others:
            if uid not in exact:
                verb = "is" if uid in found else "was read as hex, and is also"
                self.remarks.append(f"{text} {verb} card {uid}")
        if not (found or numbers):
            _require_uid(text)
        if not found:
            self.remarks.append(f"the journal has no card {text} in hex, decimal or Wiegand")
        return found

    def _cards_numbered(self, numbers: re.Match[str]) -> list[Uid]:
        wanted = ",".join(part.lstrip("0") or "0" for part in numbers.groups() if part)
        found = {card["uid"] for card in cards_in(self.path) if wanted in _numbers_of(card)}
        return sorted(found)


def _numbers_of(card: dict[str, Any]) -> list[str]:
    shown = notations(events.CardArrived(id="", line="", reader="", **card))
    numbers = [value for notation, value in shown.items() if notation != "uid"]
    if card["number"] is not None:
        numbers += str(card["number"]), f"{card['facility']},{card['number']}"
    return numbers


def _require_uid(text: str) -> None:
    try:
        Uid(text)
    except ValueError as error:
        cure = f"{error}; write it in hex, in decimal, or as facility,number"
        raise typer.BadParameter(cure, param_hint="--uid") from None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name.strip()).casefold()


def _listed(names: Collection[str]) -> str:
    shown = sorted(names)[:_MOST_LISTED]
    more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
    return ", ".join(shown) + more or "none"
