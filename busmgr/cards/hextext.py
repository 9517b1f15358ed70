"""Bytes as people write them."""

import re

_SEPARATORS = re.compile(r"0[xX]|[\s:,\-]")


def as_bytes(value: object, what: str) -> bytes:
    """Accept bytes, or hex with any spaces, colons, commas, dashes and `0x`.

    The error never quotes the value, which may be a key.
    """
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        raise ValueError(f"{what} must be bytes or a hex string, not {type(value).__name__}")
    digits = _SEPARATORS.sub("", value)
    try:
        return bytes.fromhex(digits)
    except ValueError:
        raise ValueError(f"{what} must be pairs of hex digits (0-9, A-F)") from None
