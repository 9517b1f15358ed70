"""Taking a request's arguments apart."""

import struct
from typing import Any


def unpack(layout: str, arguments: bytes) -> tuple[Any, ...]:
    """As `struct.unpack`, where a final * is "the rest"."""
    if layout.endswith("*"):
        layout = f"{layout[:-1]}{max(0, len(arguments) - struct.calcsize(layout[:-1]))}s"
    return struct.unpack(layout, arguments)
