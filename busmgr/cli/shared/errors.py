"""Exit statuses, and errors as one message instead of a traceback."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import wraps
from typing import NoReturn, ParamSpec

import typer

from busmgr.errors import (
    BusmgrError,
    CorruptReplyError,
    NoCardError,
    OutcomeUnknownError,
    ReplyTimeoutError,
)

P = ParamSpec("P")


class Status(IntEnum):
    FAILED = 1
    """The request made sense, but could not be carried out."""
    BAD_INPUT = 2
    """The arguments or the config are wrong, so trying again will not help."""
    NOBODY_THERE = 3
    """No reader answered, or no card."""
    OUTCOME_UNKNOWN = 4
    """A change may or may not have been made, so look before trying again."""
    INTERRUPTED = 130


def fail(message: object, status: Status = Status.FAILED) -> NoReturn:
    """End the command with one line on standard error."""
    typer.echo(f"busmgr: {message}", err=True)
    raise typer.Exit(status)


def reporting_errors(command: Callable[P, None]) -> Callable[P, None]:
    """Turn each error that a user can cause or meet into its message and exit status."""

    @wraps(command)
    def reporting(*args: P.args, **kwargs: P.kwargs) -> None:
        try:
            command(*args, **kwargs)
        except ValueError as error:  # a bad argument, or a ConfigError
            fail(error, Status.BAD_INPUT)
        except (ReplyTimeoutError, NoCardError) as error:
            fail(_advised(error, kwargs), Status.NOBODY_THERE)
        except OutcomeUnknownError as error:
            fail(error, Status.OUTCOME_UNKNOWN)
        except KeyboardInterrupt:
            raise typer.Exit(Status.INTERRUPTED) from None
        except BrokenPipeError:
            raise  # typer ends quietly on this one
        except (BusmgrError, OSError) as error:
            fail(_advised(error, kwargs))

    return reporting


def _advised(error: Exception, arguments: Mapping[str, object]) -> str:
    """Without --address every reader on the line answers, which sounds like noise or damage."""
    text = str(error)
    if arguments.get("address", 0) is not None:
        return text
    if isinstance(error, CorruptReplyError) and (model := arguments.get("model")):
        from busmgr.readers.models import find_model

        if find_model(str(model)).addresses:
            return f"{text}. Several readers may be answering, so give --address"
    return text.replace("give an address", "give --address")
