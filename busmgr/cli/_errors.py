"""Exit statuses, and errors as one message instead of a traceback."""

from collections.abc import Callable
from enum import IntEnum
from functools import wraps
from typing import NoReturn, ParamSpec

import typer

from busmgr.errors import BusmgrError, ConfigError

P = ParamSpec("P")


class Status(IntEnum):
    FAILED = 1
    """The request made sense, but could not be carried out."""
    BAD_INPUT = 2
    """The arguments or the config are wrong, so trying again will not help."""
    INTERRUPTED = 130


def fail(message: object, status: Status = Status.FAILED) -> NoReturn:
    typer.echo(f"busmgr: {message}", err=True)
    raise typer.Exit(status)


def reporting_errors(command: Callable[P, None]) -> Callable[P, None]:
    @wraps(command)
    def reporting(*args: P.args, **kwargs: P.kwargs) -> None:
        try:
            command(*args, **kwargs)
        except ConfigError as error:
            fail(error, Status.BAD_INPUT)
        except BrokenPipeError:
            raise  # typer ends quietly on this one
        except (BusmgrError, OSError) as error:
            fail(error)

    return reporting
