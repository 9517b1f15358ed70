"""The table of commands. Each imports what is slow to load only when it runs."""

from collections.abc import Callable
from typing import Annotated

import typer

from busmgr.cli import (
    _signals,
    card,
    check,
    decode,
    demo,
    events,
    ports,
    run,
    scan,
    schema,
    set_address,
    set_baudrate,
    sim,
    watch,
)
from busmgr.cli._errors import reporting_errors

# These run until they are stopped, so for them a signal is success.
_SERVICES = ("run", "sim", "watch")

app = typer.Typer(
    help="Manage multi-drop RS485 lines of 13.56 MHz card readers.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show local variables, and so keys
    context_settings={"help_option_names": ["-h", "--help"]},
)

# In the order in which an installer meets them.
_COMMANDS: list[Callable[..., None]] = [
    demo.demo,
    ports.ports,
    scan.scan,
    set_address.set_address,
    set_baudrate.set_baudrate,
    check.check,
    schema.schema,
    watch.watch,
    run.run,
    events.events,
    decode.decode,
    sim.sim,
]
for command in _COMMANDS:
    app.command()(reporting_errors(command))
app.add_typer(card.app, name="card")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"busmgr {version('busmgr')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    _signals.release(as_success=context.invoked_subcommand in _SERVICES)
