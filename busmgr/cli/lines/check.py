"""Carrying out `busmgr check`."""

import asyncio
import json
from contextlib import aclosing

from rich.text import Text

from busmgr.bus.ports.locate import missing_scheme
from busmgr.cli.shared.errors import fail
from busmgr.cli.shared.report import Report, printable
from busmgr.commissioning.diagnosis import Verdict, estimate_round, examine
from busmgr.readers.toolkit import find_toolkit
from busmgr.service.config import LinePlan, load_config

# A badge that is waved past a reader is in its field for about this long.
_BRIEF_TAP = 0.3


def run_check(path: str, *, probe: bool, as_json: bool) -> None:
    """Show each line's estimate, and with `probe` each reader's verdict."""
    config = load_config(path)
    plans = config.plans()
    with Report(as_json) as report:
        for plan in plans:
            _estimate(plan, report)
        report.say(f"{path} is valid.")
        failed = asyncio.run(_probe(plans, report)) if probe else 0
    if failed:
        fail(f"{failed} of {len(config.readers)} readers failed")


def _estimate(plan: LinePlan, report: Report) -> None:
    bus, readers = plan.build()
    keys = {name: reader.handle_options for name, reader in plan.readers.items()}
    seconds = estimate_round(bus, readers.values(), keys)
    count = f"{len(readers)} reader{'s' * (len(readers) != 1)}"
    estimate = "is unknown" if seconds is None else f"takes about {seconds * 1000:.0f} ms"
    record = {
        "line": plan.name,
        "port": plan.line.port,
        "baudrate": bus.baudrate,
        "readers": len(readers),
        "round_ms": _milliseconds(seconds),
    }
    report.result(
        record, f"{plan.name}: {count} at {bus.baudrate} baud; a polling round {estimate}"
    )
    if seconds is not None and seconds > _BRIEF_TAP:
        report.note(f"{plan.name}: a brief tap may be missed; raise the speed, or split the line.")
        _suggest_keys(plan, report)
    if advice := missing_scheme(plan.line.port):
        report.note(f"{plan.name}: {advice}")


def _suggest_keys(plan: LinePlan, report: Report) -> None:
    """Those that would make the round shorter."""
    bus, readers = plan.build()
    quicker, suggestions = {}, {}
    for name, reader in plan.readers.items():
        toolkit, given = find_toolkit(reader.handle), reader.handle_options
        quicker[name] = {**given, **toolkit.shared_line_keys}
        for key, value in toolkit.shared_line_keys.items():
            if given.get(key) != value:
                setting = f"{key} = {json.dumps(value)} for each {reader.model}"
                suggestions[setting] = toolkit.key_remarks.get(key)
    if seconds := estimate_round(bus, readers.values(), quicker):
        for setting, remark in suggestions.items():
            gain = f"with {setting}, it would take about {seconds * 1000:.0f} ms"
            report.note(f"{plan.name}: {gain}" + (f" ({remark})." if remark else "."))


async def _probe(plans: list[LinePlan], report: Report) -> int:
    """Returns how many readers failed."""
    total, done, failed = sum(len(plan.readers) for plan in plans), 0, 0
    for plan in plans:
        if not plan.readers:
            continue
        report.progress("trying readers", done, total)
        async with aclosing(examine(*plan.build())) as verdicts:
            async for verdict in verdicts:
                done, failed = done + 1, failed + (verdict.cause is not None)
                _show(plan.name, verdict, report)
                report.progress("trying readers", done, total)
    return failed


def _show(line: str, verdict: Verdict, report: Report) -> None:
    latency = _milliseconds(verdict.latency)
    record = {
        "line": line,
        "reader": verdict.reader,
        "ok": verdict.cause is None,
        "version": verdict.version,
        "latency_ms": latency,
        "cause": verdict.cause,
        "advice": verdict.advice,
    }
    state = Text(f"{verdict.cause or 'ok':10}", style="bold red" if verdict.cause else "green")
    detail = verdict.advice or f"{verdict.version}, in {latency} ms"
    report.result(record, Text.assemble(state, printable(f"{verdict.reader}: {detail}")))


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 1)
