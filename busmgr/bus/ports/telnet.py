"""As much of telnet (RFC 854) as RFC 2217 needs, for either end. It does no I/O."""

import re
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

_IAC = b"\xff"
_WILL, _WONT, _DO, _DONT = range(0xFB, 0xFF)
_BINARY, _SUPPRESS_GO_AHEAD, _COM_PORT = 0, 3, 44
_OPTIONS = (_BINARY, _SUPPRESS_GO_AHEAD, _COM_PORT)
_LONGEST_COMMAND = 1024
_TOKEN = re.compile(
    rb"(?P<data>(?:[^\xff]+|\xff\xff)++)"
    rb"|\xff(?P<negotiation>[\xfb-\xfe].)"
    rb"|\xff\xfa(?P<subnegotiation>(?:[^\xff]|\xff\xff)*+)\xff."
    rb"|\xff[^\xfa-\xff]",
    re.DOTALL,
)

ANSWER = 100
"""A gateway answers a command under its code plus this."""


class Code(IntEnum):
    """RFC 2217's commands."""

    SET_BAUDRATE = 1
    SET_DATASIZE = 2
    SET_PARITY = 3
    SET_STOPSIZE = 4
    SET_CONTROL = 5
    PURGE_DATA = 12


class PortCommand(NamedTuple):
    """An RFC 2217 command, or the answer to one."""

    code: int
    value: int

    def encode(self) -> bytes:
        """As it goes on the connection."""
        size = 4 if self.code % ANSWER == Code.SET_BAUDRATE else 1
        body = bytes([_COM_PORT, self.code]) + self.value.to_bytes(size)
        return b"\xff\xfa" + escape(body) + b"\xff\xf0"


def escape(data: bytes) -> bytes:
    """Double each FF, which would otherwise start a command."""
    return data.replace(_IAC, _IAC * 2)


class Telnet:
    """Parts the line's bytes from commands, and agrees to binary mode and to RFC 2217 alone."""

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self.com_port: bool | None = None
        """Whether the other end speaks RFC 2217. None until it has said."""
        self._send = send
        self._unfinished = b""
        self._said: set[tuple[int, int]] = set()

    def offer(self, *, as_client: bool) -> None:
        """Open the negotiation."""
        offers = [
            (verb, option) for option in (_BINARY, _SUPPRESS_GO_AHEAD) for verb in (_WILL, _DO)
        ]
        offers.append((_WILL if as_client else _DO, _COM_PORT))
        self._said.update(offers)
        # In one write: a second would fail on a busy gateway, before its excuse had been read.
        self._send(b"".join(_IAC + bytes(offer) for offer in offers))

    def feed(self, data: bytes) -> Iterator[bytes | PortCommand]:
        """What these bytes complete, in order."""
        data, start = self._unfinished + data, 0
        tokens = []
        while token := _TOKEN.match(data, start):
            tokens.append(token)
            start = token.end()
        self._unfinished = data[start:] if len(data) - start < _LONGEST_COMMAND else b""
        for token in tokens:
            body = token[token.lastgroup or 0].replace(_IAC * 2, _IAC)
            if token.lastgroup == "data":
                yield body
            elif token.lastgroup == "negotiation":
                self._answer(*body)
            elif token.lastgroup == "subnegotiation" and len(body) > 2 and body[0] == _COM_PORT:
                yield PortCommand(body[1], int.from_bytes(body[2:6]))

    def _answer(self, verb: int, option: int) -> None:
        if option == _COM_PORT and not self.com_port:
            self.com_port = verb in (_WILL, _DO)
        if verb == _WILL:
            self._say(_DO if option in _OPTIONS else _DONT, option)
        elif verb == _DO:
            self._say(_WILL if option in _OPTIONS else _WONT, option)

    def _say(self, verb: int, option: int) -> None:
        if (verb, option) not in self._said:  # or two ends could acknowledge each other for ever
            self._said.add((verb, option))
            self._send(_IAC + bytes([verb, option]))
