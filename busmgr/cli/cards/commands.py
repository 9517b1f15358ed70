"""The arguments of `busmgr card` and its five commands."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from busmgr.cli.shared.errors import Status, fail, reporting_errors
from busmgr.cli.shared.line_options import LineOptions, takes_line_options
from busmgr.cli.shared.options import Address, Baudrate, Force, Json, seconds, whole_number

if TYPE_CHECKING:
    from busmgr.cli.cards.desk import Desk

app = typer.Typer(
    help="Read, write and dump MIFARE Classic, Ultralight and NTAG cards.\n\n"
    "Name the reader by PORT and --model, or by CONFIG READER, which goes through the daemon if "
    "that is running. Keys come from --keys, or else from BUSMGR_KEYS; with neither, the factory "
    "key is tried.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Where = Annotated[
    str, typer.Argument(metavar="PORT|CONFIG", help="A device or a gateway, or a site's TOML file.")
]
Model = Annotated[
    str | None, typer.Option("--model", metavar="MODEL", help="With a port, the reader's model.")
]
Keys = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A list of keys to try, or a dump; - is standard input."),
]
OnlyUid = Annotated[str | None, typer.Option("--uid", metavar="HEX", help="Accept only this card.")]
Wait = Annotated[
    float, typer.Option(parser=seconds, metavar="SECONDS", help="How long to wait for a card.")
]


class Size(StrEnum):
    MINI = "mini"
    CLASSIC_1K = "1k"
    CLASSIC_4K = "4k"


def _set_up(
    where: Where,
    words: list[str] | None = None,
    model: Model = None,
    address: Address = None,
    baudrate: Baudrate = None,
    uid: OnlyUid = None,
    wait: Wait = 5,
    as_json: Json = False,
    *,
    line: LineOptions,
) -> tuple["Desk", list[str]]:
    from busmgr.cli.cards.desk import Desk
    from busmgr.cli.cards.place import find_reader

    reach, rest = find_reader(where, words or [], model, address, baudrate, line)
    return Desk(reach, uid, wait, as_json), rest


def _card_command(usage: str, text: str = "") -> Callable[[Callable[..., None]], object]:
    """Put the parameters of `_set_up` in place of a command's first two, which are its result."""
    shared = dict(inspect.signature(_set_up).parameters)
    argument = typer.Argument(
        metavar=f"[READER] {usage}".strip(), help=f"After a config, a reader's name. {text}".strip()
    )
    shared["words"] = shared["words"].replace(annotation=Annotated[list[str] | None, argument])

    def add(command: Callable[..., None]) -> object:
        @wraps(command, assigned=("__name__", "__doc__"))
        def at_the_desk(**arguments: Any) -> None:
            command(*_set_up(**{name: arguments.pop(name) for name in shared}), **arguments)

        (where, words, *rest), own = shared.values(), inspect.signature(command).parameters
        merged = inspect.Signature([where, words, *list(own.values())[2:], *rest])
        vars(at_the_desk)["__signature__"] = merged
        return app.command()(reporting_errors(takes_line_options(at_the_desk)))

    return add


def _expect(words: list[str], least: int, most: float, usage: str) -> None:
    if not least <= len(words) <= most:
        raise ValueError(f"after the port, or the config and the reader's name, give {usage}")


@_card_command("BLOCK...", "Then blocks or pages, from 0 to 255.")
def read(desk: "Desk", words: list[str], keys: Keys = None) -> None:
    """Read blocks, or a tag's pages. A sector trailer's keys are hidden."""
    from busmgr.cli.cards import classic, tags

    _expect(words, 1, float("inf"), "the blocks to read")
    numbers = [whole_number(word) for word in words]
    desk.load_keys(keys)
    desk.run(classic.read(desk.report, numbers), tags.read(desk.report, numbers))


@_card_command("BLOCK HEX...", "Then a block and sixteen bytes, or a page and four.")
def write(
    desk: "Desk",
    words: list[str],
    keys: Keys = None,
    force: Annotated[
        bool, typer.Option("--force", help="Allow a tag's lock, one-time and settings pages.")
    ] = False,
) -> None:
    """Write a data block or a tag's page, and read it back."""
    from busmgr.cards import BLOCK_SIZE
    from busmgr.cards.hextext import as_bytes
    from busmgr.cards.pages import PAGE_SIZE
    from busmgr.cli.cards import classic, tags

    _expect(words, 2, float("inf"), "a block and its data")
    number, data = whole_number(words[0]), as_bytes(" ".join(words[1:]), "the data")
    if len(data) == PAGE_SIZE:
        work = tags.write(desk.report, number, data, force)
        desk.run("and a Classic's block takes 16 bytes, not 4", work)
    elif len(data) == BLOCK_SIZE:
        desk.load_keys(keys)
        desk.run(classic.write(desk.report, number, data), "whose pages take 4 bytes, not 16")
    else:
        raise ValueError(f"the data must be 16 bytes long, or 4 for a tag, not {len(data)}")


@_card_command("BLOCK", "Then a block, from 0 to 255.")
def value(
    desk: "Desk",
    words: list[str],
    set_to: Annotated[
        int | None,
        typer.Option("--set", parser=whole_number, metavar="N", help="Format it with this value."),
    ] = None,
    increment: Annotated[
        int | None, typer.Option(parser=whole_number, metavar="N", help="Add this, exactly once.")
    ] = None,
    decrement: Annotated[
        int | None,
        typer.Option(parser=whole_number, metavar="N", help="Subtract this, exactly once."),
    ] = None,
    keys: Keys = None,
) -> None:
    """Show a value block's balance, after any change."""
    from busmgr.cli.cards import classic

    _expect(words, 1, 1, "one block")
    work = classic.value(desk.report, whole_number(words[0]), set_to, increment, decrement)
    desk.load_keys(keys)
    try:
        desk.run(work, "which has no value blocks")
    except KeyboardInterrupt:
        if increment or decrement:
            fail("interrupted; read the balance before trying again", Status.INTERRUPTED)
        raise


@_card_command("")
def dump(
    desk: "Desk",
    words: list[str],
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save a raw dump, keys included.")
    ] = None,
    force: Force = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the unfinished dump in --output.")
    ] = False,
    size: Annotated[
        Size | None, typer.Option(case_sensitive=False, help="In place of the size it announces.")
    ] = None,
    keys: Keys = None,
) -> None:
    """Show every sector with its access rights, or every page, and save the card."""
    from busmgr.cards import Layout
    from busmgr.cli.cards.dump import dump_card
    from busmgr.cli.cards.dump_file import DumpFile

    _expect(words, 0, 0, "only options")
    if resume and output is None:
        raise ValueError("--resume needs the --output file of the unfinished dump")
    desk.load_keys(keys)
    file = None if output is None else DumpFile(output, force, resume)
    dump_card(desk, None if size is None else Layout[size.name], file)


@_card_command("")
def ndef(
    desk: "Desk",
    words: list[str],
    uri: Annotated[
        list[str] | None, typer.Option("--uri", metavar="URI", help="Write this link.")
    ] = None,
    text: Annotated[
        list[str] | None,
        typer.Option("--text", metavar="TEXT", help="Write this, after any links."),
    ] = None,
    erase: Annotated[bool, typer.Option("--erase", help="Leave an empty message.")] = False,
    may_format: Annotated[
        bool, typer.Option("--format", help="Prepare a blank tag for NDEF. It cannot be undone.")
    ] = False,
) -> None:
    """Show the NDEF message of an Ultralight or NTAG, after any change."""
    from busmgr.cli.cards import tags

    _expect(words, 0, 0, "only options")
    work = tags.ndef(desk.report, uri or [], text or [], erase, may_format)
    desk.run("and NDEF is handled only on those", work)
