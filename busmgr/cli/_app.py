"""The table of commands. Each imports what is slow to load only when it runs."""

from typing import Annotated

import typer

from busmgr.cli import _signals, demo, events, run, sim
from busmgr.cli._errors import reporting_errors

# These run until they are stopped, so for them a signal is success.
_SERVICES = ("run", "sim")

app = typer.Typer(
    help="Manage multi-drop RS485 lines of 13.56 MHz card readers.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show local variables, and so keys
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in demo.demo, events.events, run.run, sim.sim:
    app.command()(reporting_errors(command))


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
