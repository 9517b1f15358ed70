"""Telling which tool wrote a capture. Each module reads one tool's layout, and its cousins'."""

import re
from collections.abc import Iterator

from busmgr.commissioning.captures.capture import Capture, Chunk
from busmgr.commissioning.captures.layouts import (
    hex_dump,
    plain,
    portmon,
    pyserial_spy,
    records,
    socat,
    strace,
)
from busmgr.commissioning.captures.layouts.text import numbered_lines

_TOOLS = (records, socat, strace, pyserial_spy, portmon)
_PACKETS = "is a packet capture; in Wireshark choose Follow TCP Stream, and save it as Hex Dump"
_PACKED = "is compressed; unpack it first"
_OTHER_FILES = {
    b"\xd4\xc3\xb2\xa1": _PACKETS,
    b"\xa1\xb2\xc3\xd4": _PACKETS,
    b"\x4d\x3c\xb2\xa1": _PACKETS,
    b"\x0a\x0d\x0d\x0a": _PACKETS,
    b"\x1f\x8b\x08": _PACKED,
    b"\xfd7zXZ": _PACKED,
    b"PK\x03\x04": "is an archive or a document; save the capture in it as a text file",
}
# A crash leaves zeros in a log.
_PADDED_TEXT = re.compile(rb"(?=[^\n]*+\n)[ -~\t\r\n\x1b\0]*+")
_NOT_IN_TEXT = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")


def readings(raw: bytes, text: str | None) -> Iterator[Capture | ValueError]:
    """The ways to read a file, the likeliest first. `text` is None if it is in no encoding.

    Numbers alone may not show their base or their byte order, and then the frames must decide.
    An error is yielded where another way may yet succeed, and raised where none can.
    """
    for magic, problem in _OTHER_FILES.items():
        if raw.startswith(magic):
            raise ValueError(f"the input {problem}")
    if text is None or _is_binary(text):
        if not (padded := _PADDED_TEXT.fullmatch(raw)) or raw.count(0) > len(raw) // 2:
            yield Capture("raw bytes", [Chunk(raw)])
            return
        text = padded[0].replace(b"\0", b"").decode()
    lines = numbered_lines(text)
    for tool in _TOOLS:
        if any(tool.recognises(line) for _, line in lines):
            yield tool.read(lines)
            return
    if hex_dump.has_offsets(lines):
        yield from hex_dump.readings(lines)
        return
    yield from plain.readings(lines)
    yield from hex_dump.guesses(lines)
    yield Capture("raw bytes", [Chunk(raw)], is_guess=True)  # an ACG's ASCII mode is text


def _is_binary(text: str) -> bool:
    """Bytes with many zeros among them pass for UTF-16, but not for digits in it."""
    if len(text.encode("ascii", "ignore")) < len(text) / 2 and not re.search("[0-9]{2}", text):
        return True
    return _NOT_IN_TEXT.search(text) is not None
