"""The table of commands. Each imports what is slow to load only when it runs."""

from typing import Annotated

import typer

from busmgr.cli.captures import commands as captures
from busmgr.cli.cards import commands as cards
from busmgr.cli.control import commands as control
from busmgr.cli.daemon import commands as daemon
from busmgr.cli.keys import commands as keys
from busmgr.cli.lines import commands as lines
from busmgr.cli.shared import signals
from busmgr.cli.shared.errors import reporting_errors
from busmgr.cli.simulator import commands as simulator
from busmgr.cli.watch import commands as watch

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
for group in lines, keys, watch, daemon, control, captures, simulator:
    for command in group.COMMANDS:
        app.command()(reporting_errors(command))
app.add_typer(cards.app, name="card")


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
    signals.release(as_success=context.invoked_subcommand in _SERVICES)
