"""`busmgr set-baudrate`."""

from typing import Annotated

import typer

from busmgr.cli._options import Address, Baudrate, Json, Model, Port, seconds, speed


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
    as_json: Json = False,
) -> None:
    """Give a reader a new speed, and verify it."""
    from busmgr.cli._changing import run_set_baudrate

    run_set_baudrate(port, new, model, address, baudrate, wait, as_json=as_json)
