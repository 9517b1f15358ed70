"""Carrying out `busmgr set-address` and `busmgr set-baudrate`."""

import asyncio
from collections.abc import Awaitable, Callable

from busmgr.bus import Bus
from busmgr.cli.shared.line_options import LineOptions
from busmgr.cli.shared.report import Report
from busmgr.cli.shared.target import check_speed, describe_target, finding_record, finding_text
from busmgr.commissioning.address_search import Finding
from busmgr.commissioning.change import Change, addressed_model


def run_set_address(
    port: str,
    new: int,
    model: str,
    address: int | None,
    baudrate: int | None,
    serial_number: str | None,
    line: LineOptions,
    *,
    key_file: str | None,
    as_json: bool,
) -> None:
    bus, handle = describe_target(port, model, address, baudrate, line, key_file)
    if new not in (allowed := addressed_model(handle).addresses):
        raise ValueError(f"the new address must be from {allowed[0]} to {allowed[-1]}, not {new}")
    with Report(as_json) as report:
        change = Change(bus, handle, address, report.progress, key_file)
        serial = None if serial_number is None else change.toolkit.serial_number(serial_number)
        _carry_out(bus, lambda: change.set_address(new, serial), report)


def run_set_baudrate(
    port: str,
    new: int,
    model: str,
    address: int | None,
    baudrate: int | None,
    wait: float,
    line: LineOptions,
    *,
    key_file: str | None,
    as_json: bool,
) -> None:
    bus, handle = describe_target(port, model, address, baudrate, line, key_file)
    check_speed(handle, new)
    with Report(as_json) as report:
        change = Change(bus, handle, address, report.progress, key_file)

        def stored() -> None:
            report.note(f"{new} baud is stored. Switch the reader off and on to apply it.")

        found = _carry_out(bus, lambda: change.set_baudrate(new, wait, stored), report)
        model, factory = found.model.model, found.model.factory_baudrate
        if found.model in change.toolkit.forgets_speed and new != factory:
            report.note(f"The {model} returns to {factory} baud whenever it loses power.")


def _carry_out(bus: Bus, work: Callable[[], Awaitable[Finding]], report: Report) -> Finding:
    async def on_the_open_bus() -> Finding:
        async with bus:
            return await work()

    found = asyncio.run(on_the_open_bus())
    report.result(finding_record(found), f"Verified: {finding_text(found)}")
    return found
