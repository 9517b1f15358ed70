"""Arguments and options that several commands take."""

import math
from typing import Annotated

import typer

_FASTEST = 4_000_000


def whole_number(text: str) -> int:
    """In decimal, or in hex after 0x."""
    word = str(text).strip().lower()
    try:
        return int(word, 16 if word.startswith("0x") else 10)
    except ValueError:
        raise typer.BadParameter("write a whole number, such as 31 or 0x1F") from None


def speed(text: str) -> int:
    if not 0 < (baudrate := whole_number(text)) <= _FASTEST:
        raise typer.BadParameter("write a speed in baud, such as 9600")
    return baudrate


def seconds(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise typer.BadParameter("write a number of seconds, such as 5")


ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="The site's TOML file.")]
Trace = Annotated[bool, typer.Option("--trace", help="Log every frame, with keys hidden.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]

Port = Annotated[
    str,
    typer.Argument(
        metavar="PORT",
        help="A device, socket://host:port, rfc2217://host:port or listen://address:port.",
    ),
]
Model = Annotated[
    str, typer.Option("--model", metavar="MODEL", help="The reader's model, as in a config.")
]
Address = Annotated[
    int | None,
    typer.Option(
        "--address",
        parser=whole_number,
        metavar="N",
        help="The reader's address. Leave it out for the only reader on the line.",
    ),
]
Baudrate = Annotated[
    int | None,
    typer.Option(
        "--baudrate",
        parser=speed,
        metavar="N",
        help="The line's speed; by default, the model's factory speed.",
    ),
]
