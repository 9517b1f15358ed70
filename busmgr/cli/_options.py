"""Arguments and options that several commands take."""

from typing import Annotated

import typer

ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="The site's TOML file.")]
Trace = Annotated[bool, typer.Option("--trace", help="Log every frame, with keys hidden.")]
