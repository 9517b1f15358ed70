"""The arguments of `set-key` and `firmware`."""

from typing import Annotated

import typer

from busmgr.cli.shared.line_options import LineOptions, takes_line_options
from busmgr.cli.shared.options import Address, Baudrate, ConfigFile, Json, Port, whole_number


@takes_line_options
def set_key(
    port: Port,
    key_file: Annotated[
        str, typer.Argument(metavar="KEY_FILE", help="The file of this one reader's key.")
    ],
    address: Address = None,
    baudrate: Baudrate = None,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> None:
    """Give an OSDP reader a new random key, and verify it.

    If KEY_FILE does not exist, the reader must be in install mode, and on a cable that you trust:
    whoever records the exchange has the key. If it exists, the key in it is replaced.
    After any interruption, run the same command again.
    """
    from busmgr.cli.keys.set_key import run_set_key

    run_set_key(port, key_file, address, baudrate, line, as_json=as_json)


def firmware(
    config: ConfigFile,
    reader: Annotated[str, typer.Argument(metavar="READER", help="Its name in the config.")],
    file: Annotated[str, typer.Argument(metavar="FILE", help="As its maker supplies it.")],
    file_type: Annotated[
        int, typer.Option("--type", parser=whole_number, metavar="N", help="OSDP's file type.")
    ] = 1,
    as_json: Json = False,
) -> None:
    """Send firmware to an OSDP reader.

    The other readers of its line are polled meanwhile, and their cards are shown.
    """
    from busmgr.cli.keys.firmware import run_firmware

    run_firmware(config, reader, file, file_type, as_json=as_json)


COMMANDS = (set_key, firmware)
