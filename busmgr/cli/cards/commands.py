"""`busmgr card` and its four commands."""

from enum import StrEnum
from typing import Annotated

import typer

from busmgr.cli.shared.errors import reporting_errors
from busmgr.cli.shared.options import (
    Address,
    Baudrate,
    Force,
    Json,
    Model,
    Port,
    seconds,
    whole_number,
)

app = typer.Typer(
    help="Read, write and dump MIFARE Classic cards.\n\n"
    "Keys come from --keys, or else from BUSMGR_KEYS; with neither, the factory key is tried.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Block = Annotated[int, typer.Argument(parser=whole_number, metavar="BLOCK", help="From 0 to 255.")]
Keys = Annotated[
    str | None, typer.Option(metavar="FILE", help="Keys to try, one a line; - is standard input.")
]
OnlyUid = Annotated[str | None, typer.Option("--uid", metavar="HEX", help="Accept only this card.")]
Wait = Annotated[
    float, typer.Option(parser=seconds, metavar="SECONDS", help="How long to wait for a card.")
]


class Size(StrEnum):
    MINI = "mini"
    CLASSIC_1K = "1k"
    CLASSIC_4K = "4k"


@app.command()
@reporting_errors
def read(
    port: Port,
    blocks: Annotated[
        list[int], typer.Argument(parser=whole_number, metavar="BLOCK...", help="From 0 to 255.")
    ],
    model: Model,
    address: Address = None,
    baudrate: Baudrate = None,
    keys: Keys = None,
    uid: OnlyUid = None,
    wait: Wait = 5,
    as_json: Json = False,
) -> None:
    """Read blocks. A sector trailer's keys are hidden."""
    from busmgr.cli.cards.desk import Desk

    Desk(port, model, address, baudrate, keys, uid, wait, as_json).read(blocks)


@app.command()
@reporting_errors
def write(
    port: Port,
    block: Block,
    data: Annotated[list[str], typer.Argument(metavar="HEX...", help="Sixteen bytes.")],
    model: Model,
    address: Address = None,
    baudrate: Baudrate = None,
    keys: Keys = None,
    uid: OnlyUid = None,
    wait: Wait = 5,
    as_json: Json = False,
) -> None:
    """Write a data block, and read it back."""
    from busmgr.cli.cards.desk import Desk

    Desk(port, model, address, baudrate, keys, uid, wait, as_json).write(block, " ".join(data))


@app.command()
@reporting_errors
def value(
    port: Port,
    block: Block,
    model: Model,
    set_to: Annotated[
        int | None,
        typer.Option("--set", parser=whole_number, metavar="N", help="Format it with this value."),
    ] = None,
    increment: Annotated[
        int | None, typer.Option(parser=whole_number, metavar="N", help="Add this, exactly once.")
    ] = None,
    decrement: Annotated[
        int | None,
        typer.Option(parser=whole_number, metavar="N", help="Subtract this, exactly once."),
    ] = None,
    address: Address = None,
    baudrate: Baudrate = None,
    keys: Keys = None,
    uid: OnlyUid = None,
    wait: Wait = 5,
    as_json: Json = False,
) -> None:
    """Show a value block's balance, after any change."""
    from busmgr.cli.cards.desk import Desk

    desk = Desk(port, model, address, baudrate, keys, uid, wait, as_json)
    desk.value(block, set_to, increment, decrement)


@app.command()
@reporting_errors
def dump(
    port: Port,
    model: Model,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save a raw .mfd file, keys included.")
    ] = None,
    force: Force = False,
    size: Annotated[
        Size | None, typer.Option(case_sensitive=False, help="In place of the size it announces.")
    ] = None,
    address: Address = None,
    baudrate: Baudrate = None,
    keys: Keys = None,
    uid: OnlyUid = None,
    wait: Wait = 5,
    as_json: Json = False,
) -> None:
    """Show every sector with its access rights, and save the card."""
    from busmgr.cards import Layout
    from busmgr.cli.cards.desk import Desk

    desk = Desk(port, model, address, baudrate, keys, uid, wait, as_json)
    desk.dump(None if size is None else Layout[size.name], output, force)
