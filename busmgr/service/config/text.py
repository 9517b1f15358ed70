"""TOML as people save it, and as the tools write it."""

import codecs
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from busmgr._log import Log
from busmgr.service.config.mistakes import Mistake, dotted

MAX_BYTES = 4 * 2**20

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_RESAVE = "save it as plain UTF-8 text"
# The first pattern that the faulty line matches gives the cure. The line itself is never shown.
_SYNTAX_CURES = {
    r"[\u2018-\u201f]": 'replace the curly quotes with straight ones (")',
    r"[\xa0\u2000-\u200f\u202f\u3000\ufeff]": "retype the line, which has an invisible character",
    r"^\s*(;|//)": "start a comment with #",
    r"^\s*\[": 'write a heading as [readers.front-door], or [readers."Front door"] with quotes',
    r"\\": "put text that has backslashes in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[\d.]": "write numbers as 31, 0x1F or 0.05, with no unit or leading zero, "
    "and anything else in double quotes",
    r"": 'write one name = value a line, with text in double quotes: model = "rfid-m1"',
}


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = _decode(_read(path))
    data = _parse(re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"), guessed)
    if guessed and not repr(data).isascii():
        Log(file=str(path)).warning(
            "config is not UTF-8, so names and paths were read as Windows-1252", cure=_RESAVE
        )
    return data


def read_text(path: Path) -> str:
    """A file that the config names, in any encoding that the config itself may have."""
    return decode_text(_read(path))


def decode_text(raw: bytes) -> str:
    return _decode(raw)[0].lstrip("\ufeff")


def to_toml(sections: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> str:
    """A config with a `[section.name]` table for each name in each section."""
    return "\n".join(
        "\n".join([f"[{dotted(section, name)}]", *_assignments(table), ""])
        for section, tables in sections.items()
        for name, table in tables.items()
    )


def _assignments(table: Mapping[str, Any]) -> list[str]:
    return [f"{dotted(key)} = {_literal(item)}" for key, item in table.items() if item is not None]


def _literal(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise Mistake("there is no such file; check the path") from None
    except IsADirectoryError:
        raise Mistake("this is a directory; name the file in it") from None
    except PermissionError:
        raise Mistake("permission denied; let this user read the file") from None
    except (OSError, ValueError) as error:
        raise Mistake(f"cannot be read ({error.args[-1]}); check the path") from None
    if len(raw) > MAX_BYTES:
        limit = f"{MAX_BYTES // 2**20} MiB"
        raise Mistake(f"is over the limit of {limit}; check the path, or split the site")
    return raw


def _decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) // 8:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding is not None:
            raise Mistake(f"is not text, or is damaged {encoding.upper()}; {_RESAVE}") from None
        text, guessed = "".join(map(_decode_line, raw.splitlines(keepends=True))), True
    if "\0" in text:
        raise Mistake(f"is not a text file; {_RESAVE}")
    return text, guessed


def _decode_line(line: bytes) -> str:
    """Line by line, since a file that two editors have touched may be in both encodings."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _parse(text: str, guessed: bool) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_mistake(str(error), text.rstrip().split("\n"), guessed) from None
    except (RecursionError, ValueError):
        raise Mistake("has a value that is far too long or too deeply nested; remove it") from None


def _syntax_mistake(message: str, lines: list[str], guessed: bool) -> Mistake:
    place = re.search(r"\(at line (\d+), column \d+\)$", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    if message.startswith(("Cannot", "Duplicate")):
        return Mistake("this name has been used already; rename or remove one", line=number)
    line = lines[number - 1].partition("#")[0]
    if guessed and "\\" in line and not line.isascii():  # half of a Shift JIS or Big5 letter
        return Mistake(f"is in an old code page; {_RESAVE}", line=number)
    cure = next(cure for pattern, cure in _SYNTAX_CURES.items() if re.search(pattern, line))
    return Mistake(f"not valid TOML; {cure}", line=number)
