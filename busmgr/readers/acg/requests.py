"""Telling which command a request is, for simulators and for whoever reads a capture."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from busmgr.readers.acg import commands
from busmgr.readers.acg.command import BY_CODE, CR, DESFIRE, AcgCommand
from busmgr.readers.acg.desfire import commands as desfire_commands

__all__ = ["BY_CODE", "Request", "commands", "desfire_commands", "parse_ascii", "read_binary"]

_HEX = re.compile(rb"[0-9A-Fa-f]*")
_LETTERS = sorted(
    {DESFIRE if command.is_desfire else code for code, command in BY_CODE.items()},
    key=len,
    reverse=True,
)
_STORED_KEY_TYPES = range(0x10, 0x50)
_FIXED_SIZES = {
    1: (b"h", b"k", b"pw", b"r", b"rb", b"rp", b"rv"),
    2: (b"=", b"of", b"og", b"wp", b"y"),
    5: (b"+", b"-", b"wv"),
    7: (b"wm",),
    17: (b"wf",),
}
_SIZES = {letters: size for size, codes in _FIXED_SIZES.items() for letters in codes}
# ASCII requests have no terminator, so the first two bytes of the arguments give their size.
_SIZE_RULES: dict[bytes, Callable[[int, int], int]] = {
    DESFIRE: lambda length, _: 1 + length,
    b"t": lambda length, _: 2 + length,
    b"ds": lambda option, _: 9 + (1 if option & 1 else 16 if option & 2 else 8),
    b"l": lambda _, key_type: 2 if key_type in _STORED_KEY_TYPES else 8,
    b"m": lambda *_: 11,  # one more than any UID: only CR ends it
}


class Request(NamedTuple):
    command: AcgCommand[Any] | None
    """None for one that the reader would answer with `?`."""
    arguments: bytes = b""
    """In binary form, without a closing CR, or DESFire's length and command number."""


def read_binary(data: bytes) -> Request:
    """The request in a frame's data."""
    letters = _letters_of(data)
    arguments = data[len(letters) :]
    if letters == b"m" or (letters == b"l" and len(arguments) == 3):
        if not arguments.endswith(CR):
            return Request(None)
        arguments = arguments[:-1]
    return _request(letters, arguments)


def parse_ascii(buffer: bytes, block_size: int = 16) -> tuple[Request, int] | None:
    """The request at the start of `buffer` and its size, or None if it is unfinished.

    `block_size` is that of the selected card, which decides where a write ends.
    """
    if any(letters.startswith(buffer) and letters != buffer for letters in _LETTERS):
        return None
    if not (letters := _letters_of(buffer)):
        known = max(n for n in range(4) if any(c[:n] == buffer[:n] for c in _LETTERS))
        return Request(None), known + 1
    digits = _HEX.match(buffer, len(letters))[0]  # type: ignore[index]
    arguments = bytes.fromhex(digits[: len(digits) // 2 * 2].decode())
    size = _argument_size(letters, arguments, block_size)
    if len(arguments) >= size:
        return _request(letters, arguments[:size]), len(letters) + 2 * size
    end = len(letters) + len(digits)
    if end == len(buffer):
        return None
    closed = buffer[end : end + 1] == CR and len(digits) % 2 == 0
    if closed and (letters == b"m" or (letters, len(arguments)) == (b"l", 2)):
        return _request(letters, arguments), end + 1
    return Request(None), end + 1


def _letters_of(request: bytes) -> bytes:
    return next((letters for letters in _LETTERS if request.startswith(letters)), b"")


def _argument_size(letters: bytes, arguments: bytes, block_size: int) -> int:
    if letters in (b"w", b"wb"):
        return 1 + block_size
    if letters in _SIZE_RULES:
        return _SIZE_RULES[letters](*arguments[:2].ljust(2, b"\0"))
    return _SIZES.get(letters, 0)


def _request(letters: bytes, arguments: bytes) -> Request:
    if letters != DESFIRE:
        return Request(BY_CODE.get(letters), arguments)
    if len(arguments) < 2 or arguments[0] != len(arguments) - 1:
        return Request(None)
    return Request(BY_CODE.get(DESFIRE + arguments[1:2]), arguments[2:])
