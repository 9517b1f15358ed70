"""The keys of a config's `[lines.NAME]`, as options of every command that takes a port."""

import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial, wraps
from typing import Annotated, Any

import typer

from busmgr.cli.shared.options import seconds, whole_number

Command = Callable[..., None]
LineOptions = Mapping[str, Any]
"""Those that the user gave, as keyword arguments of `open_bus`."""

# Nothing on a line takes this long, so a larger number was meant as milliseconds.
_LONGEST_TIME = 10


def _short_time(text: str) -> float:
    if (value := seconds(text)) > _LONGEST_TIME:
        raise typer.BadParameter(f"it is in seconds, {_LONGEST_TIME} at most; write 50 ms as 0.05")
    return value


def _word(text: str) -> str:
    return text.strip().lower()


def _value(parser: Callable[[str], object], metavar: str, text: str) -> object:
    return Annotated[str | None, typer.Option(parser=parser, metavar=metavar, help=text)]


def _flag(names: str, text: str) -> object:
    return Annotated[bool | None, typer.Option(names, help=text)]


_OPTIONS = {
    "parity": _value(_word, "none|even|odd", "The line's parity; by default, none."),
    "stopbits": _value(whole_number, "1|2", "The line's stop bits; by default, 1."),
    "peer": _value(str.strip, "IP", "The gateway that may dial in to a listen:// port."),
    "rs485": _flag("--rs485", "Have the kernel drive the transceiver's direction."),
    "low_latency": _flag("--low-latency/--no-low-latency", "Ask a USB adapter not to batch bytes."),
    "echo": _value(_word, "auto|on|off", "Whether the adapter hears its own requests."),
    "packet_timeout": _value(_short_time, "SECONDS", "One wait for every reply."),
    "byte_timeout": _value(_short_time, "SECONDS", "The silence that abandons half a frame."),
    "retries": _value(whole_number, "N", "Further attempts for a command that may be repeated."),
    "allowance": _value(_short_time, "SECONDS", "The adapter's share of each wait for a reply."),
    "turnaround": _value(_short_time, "SECONDS", "The quiet before each request."),
    "quiet_time": _value(_short_time, "SECONDS", "The quiet after a lost, anonymous reply."),
    "trace": _flag("--trace", "Log every frame, with keys hidden."),
}


def takes_line_options(command: Command, names: Collection[str] = _OPTIONS.keys()) -> Command:
    """Put the options in place of the command's last parameter, `*, line: LineOptions`."""

    @wraps(command)
    def gathering(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in names}
        line = {name: value for name, value in given.items() if value is not None}
        with ExitStack() as stack:
            if line.get("trace"):
                from busmgr.cli.shared.logs import logging_to_stderr

                stack.enter_context(logging_to_stderr())
            command(**arguments, line=line)

    signature = inspect.signature(command)
    own = [parameter for name, parameter in signature.parameters.items() if name != "line"]
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTIONS[name]
        )
        for name in names
    ]
    vars(gathering)["__signature__"] = signature.replace(parameters=[*own, *added])
    return gathering


def only_line_options(*names: str) -> Callable[[Command], Command]:
    """`takes_line_options` for a command that has no use for the others."""
    return partial(takes_line_options, names=names)
