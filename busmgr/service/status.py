"""How a running daemon is doing, as plain data for `status` and `watch`."""

from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Protocol

from busmgr.bus import Counters
from busmgr.cards import Card
from busmgr.readers import Reader
from busmgr.service.events import CardArrived, LineDown, ReaderOffline
from busmgr.service.manager import Manager
from busmgr.service.state import SiteState

if TYPE_CHECKING:
    from busmgr.service.journal import Journal
    from busmgr.service.mqtt.bridge import Bridge

_TOTALS = [item.name for item in fields(Counters) if item.name != "latency_counts"]


class DaemonParts(Protocol):
    site: Manager
    state: SiteState
    journal: "Journal | None"
    bridge: "Bridge | None"
    config_path: str | None
    reload_ok: bool


def daemon_status(daemon: DaemonParts) -> dict[str, Any]:
    """The site is healthy if `problems` is empty."""
    site, state = daemon.site, daemon.state
    lines = [
        {
            "line": name,
            "port": site.config.lines[name].port,
            "up": bus.is_up,
            "reason": _reason(state.lines_down.get(name)),
            "counters": _totals(bus.counters),
        }
        for name, bus in site.lines.items()
    ]
    readers = [
        reader_status(reader, state)
        | {"reason": _reason(state.offline.get(name))}
        | {"card": _card(site.card_at(name), state.cards.get(name))}
        | state.contact_record(name)
        for name, reader in site.readers.items()
    ]
    problems = [*_site_problems(lines, readers), *_daemon_problems(daemon)]
    verdict = {"config": daemon.config_path, "healthy": not problems, "problems": problems}
    return verdict | {"lines": lines, "readers": readers}


def _site_problems(lines: list[dict[str, Any]], readers: list[dict[str, Any]]) -> Iterator[str]:
    for line in lines:
        if not line["up"]:
            yield f"line {line['line']} is down: {line['reason'] or 'it has not opened yet'}"
    for reader in readers:
        if reader["state"] in ("offline", "starting"):
            why = f": {reader['reason']}" if reader["reason"] else ""
            yield f"reader {reader['reader']} is {reader['state']}{why}"


def _daemon_problems(daemon: DaemonParts) -> Iterator[str]:
    for name in daemon.site.stalled_lines:
        yield f"line {name} has stalled"
    if daemon.journal is not None and daemon.journal.trouble:
        yield f"the journal is failing: {daemon.journal.trouble}"
    if daemon.bridge is not None and not daemon.bridge.connected:
        yield "the broker is not connected"
    if not daemon.reload_ok:
        yield "the last reload failed"


def reader_status(reader: Reader, state: SiteState) -> dict[str, Any]:
    """What no event tells."""
    health = {None: "starting", True: "online", False: "offline"}[reader.online]
    return {
        "reader": reader.name,
        "line": reader.bus.name,
        "model": reader.model,
        "address": reader.address,
        "state": "line down" if reader.bus.name in state.lines_down else health,
        "counters": _totals(reader.counters),
    }


def _reason(event: LineDown | ReaderOffline | None) -> str | None:
    return None if event is None else event.reason


def _totals(counters: Counters) -> dict[str, float]:
    totals = {name: getattr(counters, name) for name in _TOTALS}
    return totals | {"answers": sum(counters.latency_counts)}


def _card(card: Card | None, arrival: CardArrived | None) -> dict[str, object] | None:
    if card is None:
        return None
    return {
        "uid": str(card.uid),
        "partial": card.partial,
        "card_type": card.type,
        # A reader that is renamed keeps its card, with no event under the new name.
        "already_present": arrival is None or arrival.already_present,
    }
