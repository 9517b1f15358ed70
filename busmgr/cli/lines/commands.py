"""The arguments of `ports`, `scan`, `set-address`, `set-baudrate`, `check`, `schema`."""

from typing import Annotated

import typer

from busmgr.cli.shared.line_options import LineOptions, takes_line_options
from busmgr.cli.shared.options import (
    Address,
    Baudrate,
    ConfigFile,
    Force,
    Json,
    Model,
    Port,
    seconds,
    speed,
    whole_number,
)

KeyFile = Annotated[str | None, typer.Option(metavar="FILE", help="An OSDP reader's key.")]


def ports(as_json: Json = False) -> None:
    """List the serial ports, with their stable names."""
    from dataclasses import asdict

    from busmgr.cli.shared.report import Report
    from busmgr.commissioning.ports import serial_ports

    found = serial_ports()
    with Report(as_json) as report:
        for port in found:
            names = (f"    {name}" for name in (port.by_id, port.by_path) if name)
            heading = f"{port.port}  {port.description or ''}".rstrip()
            report.result(asdict(port), heading, *names)
            if not port.accessible:
                report.say("    no permission: add this user to the port's group, often dialout")
        if not found:
            report.note("There is no serial port. Plug the adapter in, and look at dmesg.")


_LARGEST_ADDRESS = 0xFFFF


def _span(text: str) -> range:
    first, dash, last = text.partition("-")
    low, high = whole_number(first), whole_number(last if dash else first)
    if not 0 <= low <= high <= _LARGEST_ADDRESS:
        raise typer.BadParameter("write an address or a range, such as 0x1300-0x13FF")
    return range(low, high + 1)


@takes_line_options
def scan(
    port: Port,
    baudrate: Annotated[
        int | None, typer.Option(parser=speed, metavar="N", help="Try only this speed.")
    ] = None,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Look only for this model.")
    ] = None,
    also: Annotated[
        list[range] | None,
        typer.Option(
            parser=_span,
            metavar="N[-N]",
            help="More CR500 and SL500 addresses to try. May be repeated.",
        ),
    ] = None,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a config for what is found.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> None:
    """Find each reader's model, speed, address and firmware.

    It changes no setting. The status is 3 if no reader answers, and 1 if some collide.
    """
    from busmgr.cli.lines.scan import run_scan

    addresses = [address for span in also or () for address in span]
    run_scan(port, baudrate, model, addresses, line, output=output, force=force, as_json=as_json)


@takes_line_options
def set_address(
    port: Port,
    new: Annotated[int, typer.Argument(parser=whole_number, metavar="NEW", help="The address.")],
    model: Model,
    address: Address = None,
    baudrate: Baudrate = None,
    serial_number: Annotated[
        str | None,
        typer.Option(metavar="HEX", help="Pick one RFID-M1, even among several at one address."),
    ] = None,
    key_file: KeyFile = None,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> None:
    """Give a reader a new address, and verify it.

    With --model acg-dual-ascii, this also moves the reader to binary mode: it is then an acg-dual.
    """
    from busmgr.cli.lines.change import run_set_address

    run_set_address(
        port, new, model, address, baudrate, serial_number, line, key_file=key_file, as_json=as_json
    )


@takes_line_options
def set_baudrate(
    port: Port,
    new: Annotated[int, typer.Argument(parser=speed, metavar="NEW", help="The speed, in baud.")],
    model: Model,
    address: Address = None,
    baudrate: Baudrate = None,
    wait: Annotated[
        float,
        typer.Option(
            parser=seconds, metavar="SECONDS", help="How long to wait for an RFID-M1's power cycle."
        ),
    ] = 60,
    key_file: KeyFile = None,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> None:
    """Give a reader a new speed, and verify it."""
    from busmgr.cli.lines.change import run_set_baudrate

    run_set_baudrate(
        port, new, model, address, baudrate, wait, line, key_file=key_file, as_json=as_json
    )


def check(
    config: ConfigFile,
    probe: Annotated[
        bool, typer.Option("--probe", help="Also try each reader, and explain any failure.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Validate a config, and estimate each line's polling round.

    No port is touched without --probe.
    """
    from busmgr.cli.lines.check import run_check

    run_check(config, probe=probe, as_json=as_json)


def schema(as_json: Json = False) -> None:
    """Print the JSON Schema of a config.

    It is JSON either way; --json puts it on one line.
    """
    import json

    from busmgr.readers.models import MODELS
    from busmgr.service.config import SiteConfig

    document = SiteConfig.model_json_schema()
    # Suggestions only: a config may spell a name otherwise, or use a driver installed elsewhere.
    document["$defs"]["ReaderConfig"]["properties"]["model"]["examples"] = MODELS.names()
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | document, indent=None if as_json else 2), flush=True)


COMMANDS = (
    ports,
    scan,
    set_address,
    set_baudrate,
    check,
    schema,
)
