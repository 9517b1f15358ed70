"""Checked encoders for a command's arguments, and decoders for its reply.

An encoder raises `ValueError` for a bad argument. A decoder raises it for a reply that does not
fit, which is then skipped: it may be the late answer to something else.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

from busmgr.cards import Key
from busmgr.cards.hextext import as_bytes

T = TypeVar("T")
Field = Callable[[Any], bytes]
Decoder = Callable[[bytes], T]

_LOOKS_LIKE_HEX = re.compile(r"[\s:,x0-9a-f-]{8,}", re.IGNORECASE)


def number(
    name: str, allowed: range, size: int = 1, order: Literal["little", "big"] = "little"
) -> Field:
    def encode(value: Any) -> bytes:
        if not isinstance(value, int) or not allowed.start <= value < allowed.stop:
            got = value if isinstance(value, int | float) else type(value).__name__
            raise ValueError(
                f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}, not {got}"
            )
        return value.to_bytes(size, order, signed=allowed.start < 0)

    return encode


def byte(name: str, low: int = 0, high: int = 255) -> Field:
    return number(name, range(low, high + 1))


def flag(value: Any) -> bytes:
    return b"\x01" if value else b"\x00"


def choice(name: str, codes: Mapping[Any, int | bytes]) -> Field:
    encoded = {
        value: code if isinstance(code, bytes) else bytes([code]) for value, code in codes.items()
    }

    def encode(value: Any) -> bytes:
        try:
            return encoded[value]
        except (KeyError, TypeError):
            options = ", ".join(map(repr, codes))
            raise ValueError(f"{name} must be one of {options}, not {_quoted(value)}") from None

    return encode


def _quoted(value: object) -> str:
    """Not what could be a key, given in the wrong place."""
    is_word = isinstance(value, str) and not _LOOKS_LIKE_HEX.fullmatch(value)
    return repr(value) if is_word or isinstance(value, int | float | None) else "that"


def duration(name: str, unit: float, low: int = 0, high: int = 255) -> Field:
    """Seconds, sent as the nearest count of `unit`. Only zero becomes zero."""

    def encode(seconds: Any) -> bytes:
        if not isinstance(seconds, int | float) or not (
            (seconds > 0 if low else seconds >= 0) and seconds <= (high + 0.499) * unit
        ):
            raise ValueError(
                f"{name} must be from {low * unit:g} to {high * unit:g} seconds, not {seconds!r}"
            )
        return bytes([max(round(seconds / unit), low, seconds > 0)])

    return encode


def octets(name: str, sizes: int | range) -> Field:
    """Bytes of a fixed size, or of any size in a range. Errors never quote them."""
    allowed = range(sizes, sizes + 1) if isinstance(sizes, int) else sizes

    def encode(value: Any) -> bytes:
        if not isinstance(value, bytes | bytearray | memoryview):
            raise ValueError(f"{name} must be bytes, not {type(value).__name__}")
        data = bytes(value)
        if len(data) not in allowed:
            span = str(allowed[0]) if len(allowed) == 1 else f"{allowed[0]} to {allowed[-1]}"
            steps = f", in steps of {allowed.step}" if allowed.step > 1 else ""
            raise ValueError(f"{name} must be {span} bytes long{steps}, not {len(data)}")
        return data

    return encode


def hex_octets(name: str, sizes: int | range) -> Field:
    """Like `octets`, for identifiers and secrets, which people also write in hex."""
    encode = octets(name, sizes)
    return lambda value: encode(as_bytes(value, name))


def require_key(value: object) -> Key:
    if not isinstance(value, Key):
        raise ValueError(f"key must be a busmgr.Key, not {type(value).__name__}")
    return value


def key(value: Any) -> bytes:
    return bytes(require_key(value))


def nothing(data: bytes) -> None:
    if data:
        raise ValueError("unexpected data")


def exactly(size: int) -> Decoder[bytes]:
    def decode(data: bytes) -> bytes:
        if len(data) != size:
            raise ValueError("wrong length")
        return data

    return decode


def integer(
    size: int, order: Literal["little", "big"] = "little", *, signed: bool = False
) -> Decoder[int]:
    checked = exactly(size)
    return lambda data: int.from_bytes(checked(data), order, signed=signed)


def text(data: bytes) -> str:
    """ASCII, with padding trimmed and anything unprintable made visible and harmless."""
    trimmed = data.strip(b"\0 \r\n")
    if not trimmed:
        raise ValueError("no text")
    return "".join(chr(code) if 0x20 <= code < 0x7F else f"\\x{code:02x}" for code in trimmed)
