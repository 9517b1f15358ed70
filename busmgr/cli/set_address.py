"""`busmgr set-address`."""

from typing import Annotated

import typer

from busmgr.cli._options import Address, Baudrate, Json, Model, Port, whole_number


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
    as_json: Json = False,
) -> None:
    """Give a reader a new address, and verify it.

    With --model acg-dual-ascii, this also moves the reader to binary mode: it is then an acg-dual.
    """
    from busmgr.cli._changing import run_set_address

    run_set_address(port, new, model, address, baudrate, serial_number, as_json=as_json)
