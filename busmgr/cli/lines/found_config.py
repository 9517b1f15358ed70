"""The config that `busmgr scan --output` writes."""

import shlex
import tomllib
from collections.abc import Sequence

from busmgr.cli.shared.errors import fail
from busmgr.cli.shared.files import save
from busmgr.cli.shared.line_options import LineOptions
from busmgr.cli.shared.report import Report
from busmgr.commissioning.address_search import Finding
from busmgr.commissioning.ports import stable_name
from busmgr.readers.toolkit import find_toolkit
from busmgr.service.config import SiteConfig, to_toml
from busmgr.service.config.mistakes import Mistake, blame


def write_config(
    port: str,
    options: LineOptions,
    readers: Sequence[Finding],
    output: str,
    force: bool,
    report: Report,
) -> None:
    """One line, with the options that it was scanned with, unless its readers cannot share it."""
    if len(speeds := sorted({reader.baudrate for reader in readers})) > 1:
        listed = " and ".join(map(str, speeds))
        fail(
            f"no config was written: the readers run at {listed} baud, and a line has one speed; "
            "use busmgr set-baudrate, then scan again"
        )
    line = {"port": stable_name(port), "baudrate": speeds[0], **options, "trace": None}
    named = {_name(reader): reader for reader in readers}
    tables = [_table(name, reader, shared=len(readers) > 1) for name, reader in named.items()]
    text = "\n".join([to_toml({"lines": {"main": line}}), *tables])
    try:
        (plan,) = SiteConfig.model_validate(tomllib.loads(text)).plans()
        bus = plan.open_bus()
        # Not from the config, whose key files may be yet to be made.
        for name, reader in named.items():
            with blame("readers", name):
                find_toolkit(reader.model).handle(reader.model, bus, _address(reader))
    except Mistake as mistake:
        fail(mistake.describe("no config was written, as it could not run"))
    save(output, text.encode(), force=force)
    report.note(f"Wrote {output}. Name its readers, then: busmgr run {shlex.quote(output)}")


def _address(reader: Finding) -> int | None:
    return None if reader.unaddressed else reader.address


def _name(reader: Finding) -> str:
    address = _address(reader)
    return reader.model.model + ("" if address is None else f"-{address}")


def _table(name: str, reader: Finding, shared: bool) -> str:
    toolkit = find_toolkit(reader.model)
    keys = {"line": "main", "model": reader.model.model, "address": _address(reader)}
    own = {**toolkit.config_keys(name), **(toolkit.shared_line_keys if shared else {})}
    rows = []
    for row in to_toml({"readers": {name: {**keys, **own}}}).splitlines():
        remark = toolkit.key_remarks.get(row.partition(" = ")[0])
        rows.append(f"{row}  # {remark}\n" if remark else f"{row}\n")
    return "".join(rows)
