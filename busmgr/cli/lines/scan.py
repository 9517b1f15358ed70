"""Carrying out `busmgr scan`."""

import asyncio
from collections.abc import Sequence

from busmgr.bus import Bus, open_bus
from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.line_options import LineOptions
from busmgr.cli.shared.report import Report
from busmgr.cli.shared.target import address_text, check_speed, finding_record, finding_text
from busmgr.commissioning.address_search import SEVERAL, Finding
from busmgr.commissioning.scan import Scan
from busmgr.readers import Reader
from busmgr.readers.models import find_model
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import all_toolkits


def run_scan(
    port: str,
    baudrate: int | None,
    model: str | None,
    also: Sequence[int],
    line: LineOptions,
    *,
    output: str | None,
    force: bool,
    as_json: bool,
) -> None:
    wanted = None if model is None else find_model(model)
    if wanted is not None and baudrate is not None:
        check_speed(wanted, baudrate)
    elif baudrate is not None:
        speeds = sorted({speed for kit in all_toolkits() for speed in kit.models[0].baudrates})
        if baudrate not in speeds:
            listed = ", ".join(map(str, speeds))
            raise ValueError(f"no model runs at {baudrate}; choose from {listed}")
    bus = open_bus(port, baudrate or 9600, **line)
    if baudrate is None and not bus.can_set_baudrate:
        raise ValueError("a raw gateway's speed is set on the gateway; give it with --baudrate")
    if output is not None:
        from busmgr.cli.shared.files import check_writable  # only then is pydantic worth loading

        check_writable(output, force)
    with Report(as_json) as report:
        found = asyncio.run(_search(bus, baudrate, wanted, also, report))
        readers = [finding for finding in found if not finding.several]
        if readers and output is not None:
            from busmgr.cli.lines.found_config import write_config

            write_config(port, line, readers, output, force, report)
    if len(readers) < len(found):
        fail(
            f"{SEVERAL}; connect them one at a time and give each an address of its own, "
            "or name their addresses with --also"
        )
    if not readers:
        narrowed = ", or leave out --baudrate and --model" if baudrate or model else ""
        fail(
            f"no {model or 'reader'} answers on {port}; "
            f"check the power and the A/B polarity{narrowed}",
            Status.NOBODY_THERE,
        )


async def _search(
    bus: Bus, baudrate: int | None, model: type[Reader] | None, also: Sequence[int], report: Report
) -> list[Finding]:
    found = []
    async with bus:
        probe = Probe(bus)
        scan = Scan(
            probe,
            baudrate=baudrate,
            model=model,
            also=also,
            progress=report.progress,
            note=report.note,
        )
        async for finding in scan.findings():
            if model is None or _is_wanted(finding, model):
                found.append(finding)
                _show(finding, report)
            else:
                report.note(f"Another model answers: {finding_text(finding)}")
    return found


def _is_wanted(finding: Finding, model: type[Reader]) -> bool:
    """The same reader in a mode that has no addresses counts too."""
    in_other_mode = finding.model.protocol == model.protocol and not finding.model.addresses
    return finding.model is model or in_other_mode


def _show(finding: Finding, report: Report) -> None:
    record = finding_record(finding)
    if finding.several:
        where = "" if finding.address is None else f", {address_text(finding.address)}"
        text = f"{finding.model.model} at {finding.baudrate} baud{where}: {SEVERAL}"
        report.result(record | {"problem": SEVERAL}, text)
        return
    report.result(record, finding_text(finding))
    if finding.unaddressed and finding.model.addresses:
        report.note("It answers to every address, so it must be alone on its line.")
