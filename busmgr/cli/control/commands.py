"""The arguments of `status` and `send`."""

from typing import Annotated

import typer

from busmgr.cli.shared.options import ConfigFile, Json, seconds


def status(config: ConfigFile, as_json: Json = False) -> None:
    """Show the running daemon's lines, readers, cards and counters.

    The exit status is 0 if all is well, 1 if anything is not, and 3 if no daemon runs.
    """
    from busmgr.cli.control.status import show_status

    show_status(config, as_json=as_json)


def send(
    config: ConfigFile,
    reader: Annotated[str, typer.Argument(metavar="READER", help="Its name in the config.")],
    words: Annotated[list[str], typer.Argument(metavar="COMMAND...", help="As listed above.")],
    fall_back: Annotated[
        float | None,
        typer.Option(
            "--seconds", parser=seconds, metavar="S", help="Have an LED or an output fall back."
        ),
    ] = None,
    uid: Annotated[str | None, typer.Option(metavar="HEX", help="Read only this card.")] = None,
    as_json: Json = False,
) -> None:
    """Have the running daemon give a reader one command.

    \b
    led red|green|off [--seconds S]
    beep [SECONDS]
    output NAME|NUMBER on|off [--seconds S]
    read BLOCK KEY-NAME [--uid HEX]
    """
    from busmgr.cli.control.send import send_command

    send_command(config, reader, words, {"seconds": fall_back, "uid": uid}, as_json=as_json)


COMMANDS = (status, send)
