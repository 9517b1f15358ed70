"""`busmgr check`."""

from typing import Annotated

import typer

from busmgr.cli._options import ConfigFile, Json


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
    from busmgr.cli._checking import run_check

    run_check(config, probe=probe, as_json=as_json)
