"""The arguments of `decode`."""

from typing import Annotated

import typer

from busmgr.cli.shared.options import Json, Model


def decode(
    model: Model,
    source: Annotated[
        list[str] | None,
        typer.Argument(metavar="[HEX... | FILE]", help="By default, standard input."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn pasted hex into named commands and replies.

    Keys and card contents are hidden. The status is 1 if a checksum is bad or no frame is found.
    """
    from busmgr.cli.captures.decode import run_decode

    run_decode(model, source or ["-"], as_json=as_json)


COMMANDS = (decode,)
