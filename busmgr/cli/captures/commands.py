"""The arguments of `decode` and `sniff`."""

from typing import Annotated

import typer

from busmgr.cli.shared.line_options import LineOptions, only_line_options
from busmgr.cli.shared.options import Baudrate, Force, Json, Model, Port, seconds

OnlyChanges = Annotated[
    bool,
    typer.Option("--changes", help="Leave out polls whose reply is the same as the last time."),
]


def decode(
    model: Model,
    source: Annotated[
        list[str] | None,
        typer.Argument(metavar="[HEX... | FILE]", help="By default, standard input."),
    ] = None,
    changes: OnlyChanges = False,
    as_json: Json = False,
) -> None:
    """Turn a capture or pasted hex into named commands and replies.

    It reads socat, strace, pyserial's spy, hex dumps, Portmon, raw bytes and busmgr's own traces.
    Keys and card contents are hidden. The status is 1 if a checksum is bad or no frame is found.
    """
    from busmgr.cli.captures.decode import run_decode

    run_decode(model, source or ["-"], changes=changes, as_json=as_json)


@only_line_options("parity", "stopbits", "peer", "low_latency")
def sniff(
    port: Port,
    model: Model,
    baudrate: Baudrate = None,
    output: Annotated[
        str | None,
        typer.Option("--output", metavar="FILE", help="Save a capture that `decode` reads."),
    ] = None,
    force: Force = False,
    changes: OnlyChanges = False,
    duration: Annotated[
        float | None,
        typer.Option("--seconds", parser=seconds, metavar="N", help="Stop after this long."),
    ] = None,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> None:
    """Decode a line that another controller runs, without sending a byte.

    Keys and card contents are hidden, in the saved capture too. Ctrl-C ends it.
    """
    from busmgr.bus import open_bus
    from busmgr.cli.captures.sniff import run_sniff
    from busmgr.cli.shared.target import check_speed
    from busmgr.readers.models import find_model

    handle = find_model(model)
    bus = open_bus(port, check_speed(handle, baudrate or handle.factory_baudrate), **line)
    run_sniff(bus, handle, output, duration, force=force, changes=changes, as_json=as_json)


COMMANDS = (decode, sniff)
