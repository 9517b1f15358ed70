"""`busmgr scan`."""

from typing import Annotated

import typer

from busmgr.cli._options import Force, Json, Port, speed, whole_number

_LARGEST_ADDRESS = 0xFFFF


def _span(text: str) -> range:
    first, dash, last = text.partition("-")
    low, high = whole_number(first), whole_number(last if dash else first)
    if not 0 <= low <= high <= _LARGEST_ADDRESS:
        raise typer.BadParameter("write an address or a range, such as 0x1300-0x13FF")
    return range(low, high + 1)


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
) -> None:
    """Find each reader's model, speed, address and firmware.

    It changes no setting. The status is 3 if no reader answers, and 1 if some collide.
    """
    from busmgr.cli._scanning import run_scan

    addresses = [address for span in also or () for address in span]
    run_scan(port, baudrate, model, addresses, output=output, force=force, as_json=as_json)
