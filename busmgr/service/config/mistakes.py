"""Saying what is wrong with a config, where, and what to do, without giving a key away."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from pydantic import ValidationError

# Keys turn up in the wrong places too: as a name, or as the value of some other setting.
_LIKE_A_KEY = re.compile(r"(?:0x)?[0-9a-f]{2}(?:[\s:,-]*(?:0x)?[0-9a-f]{2}){4,}[0-9a-f]?", re.I)
_LONGEST_MESSAGE = 500

_A_TABLE = "must be a table: put its settings under a heading such as [readers.front-door]"
# By the first word of pydantic's name for the error.
_PROBLEMS = {
    "missing": "is missing; add it",
    "dict": _A_TABLE,
    "model": _A_TABLE,
    "string": "must be text; put it in double quotes",
    "int": "must be a whole number, such as 31 or 0x1F",
    "float": "must be a number with no unit, such as 0.05",
    "bool": "must be true or false",
}


class Mistake(Exception):  # noqa: N818
    """A fault at a key, given as its path of tables, or at a line of the file."""

    def __init__(self, problem: str, *path: str, line: int | None = None) -> None:
        super().__init__(problem)
        self._path = path
        self._line = line

    def describe(self, file: str) -> str:
        place = file if self._line is None else f"{file}, line {self._line}"
        detail = f"{dotted(*self._path)}: {self}" if self._path else str(self)
        detail = _LIKE_A_KEY.sub("<hidden>", detail)
        if len(detail) > _LONGEST_MESSAGE:
            detail = f"{detail[: _LONGEST_MESSAGE // 2]} ... {detail[-_LONGEST_MESSAGE // 2 :]}"
        return f"{place}: {visible(detail)}"


def visible(value: object) -> str:
    """Text in which control characters are spelt out, so that a terminal does not obey them."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def dotted(*path: str) -> str:
    """A path of keys as TOML writes it."""
    return ".".join(
        key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
        for key in path
    )


def suggest(wrong: str, choices: Collection[str]) -> str:
    """The cure for a name that is not among `choices`."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(wrong.casefold(), by_folded, n=1, cutoff=0.7):
        return f"did you mean {by_folded[close[0]]!r}?"
    return f"choose from {', '.join(choices)}"


@contextmanager
def blame(*path: str) -> Iterator[None]:
    """Pin the complaint of a bus or a handle about its arguments on the table they came from."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise Mistake(str(error.args[0]) if error.args else repr(error), *path) from None


def first_mistake(error: ValidationError) -> Mistake:
    found = error.errors(include_input=False)[0]
    problem = _PROBLEMS.get(found["type"].split("_")[0], found["msg"].removeprefix("Value error, "))
    path = (str(key) for key in found["loc"] if key != "[key]")
    return Mistake(re.sub(r"^\w+ should", "must", problem), *path)
