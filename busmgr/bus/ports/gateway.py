"""A TCP connection to a serial gateway, whichever end dialled."""

import asyncio
import os
import re
import socket
import struct
import sys
from contextlib import suppress
from typing import cast

from busmgr._log import Log
from busmgr.bus.ports.port import Receiver
from busmgr.bus.settings import LineSettings
from busmgr.errors import LineDownError, UnsupportedError

_WINDOWS = sys.platform == "win32"
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
# After a plain close the kernel goes on sending what is left, for minutes: a stale unlock, or a
# debit. Set from the start, this resets the connection instead, even if the process is killed.
_RESET_ON_CLOSE = struct.pack("HH" if _WINDOWS else "ii", 1, 0)

# A greeting ends with the line's allowance of quiet, and at least this much.
_SHORTEST_QUIET = 0.1
# A line can be busy for good: under another controller, or with a reader that streams.
_LONGEST_GREETING = 2.0
_OPENING_SIZE = 512
_TEXT = re.compile(rb"[ -~\t\r\n]*")
_TELNET_OFFER = re.compile(_TEXT.pattern + rb"\xff[\xfb\xfd][\x00-\x31]")
# An ACG in ASCII mode answers in text too, perhaps with a key, but in hex and single letters.
_PROSE = re.compile(r"[g-z].*[g-z]", re.IGNORECASE)


class GatewayPort(asyncio.Protocol):
    """Passes raw bytes. Until `start` is over, nothing that it hears reaches the line's owner."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._clock = asyncio.get_running_loop().time
        self._receiver: Receiver | None = None
        self._opening = b""
        """The first bytes of the connection."""
        self._failure: str | None = None
        self._closed = asyncio.Event()
        self._opened_at = self._heard_at = self._closed_at = self._clock()

    @property
    def is_closed(self) -> bool:
        """Whether the connection has ended."""
        return self._closed.is_set()

    @property
    def message(self) -> str:
        """What the gateway has said in words, if it has sent nothing but text."""
        if not _TEXT.fullmatch(self._opening):
            return ""
        lines = filter(_PROSE.search, self._opening.decode().splitlines())
        return " ".join(" ".join(lines).split())[:200]

    @property
    def turned_away(self) -> bool:
        """Whether the gateway only said something and soon hung up, as a busy one does."""
        brief = self._closed_at - self._opened_at < _LONGEST_GREETING
        return self.is_closed and brief and self._failure is None and bool(self.message)

    async def start(self, receiver: Receiver, settings: LineSettings, wary: bool = False) -> None:
        """Wait out the greeting: a banner, a refusal, or replies kept from an old connection.

        `wary` gives the gateway as long as it may take to turn us away.
        """
        quiet = max(settings.allowance, _SHORTEST_QUIET)
        try:
            if settings.listen_only:  # it takes nothing for a reply, and wants every byte
                quiet, wary, self._receiver = 0, False, receiver
                if self._opening:
                    receiver.data_received(self._opening)
            await self._negotiate(settings)
            self._heard_at = began = self._clock()
            latest = began + quiet + _LONGEST_GREETING
            while not self.is_closed:
                self.take_in()  # a busy loop must not pass for a quiet gateway
                until = latest if wary else min(self._heard_at + quiet, latest)
                if self._clock() >= until:
                    self._receiver = receiver
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._closed.wait(), until - self._clock())
            raise LineDownError(f"cannot use {self._name}: {self._why_lost(None)}")
        except BaseException:
            await self.aclose()
            raise

    async def _negotiate(self, settings: LineSettings) -> None:
        """A raw gateway is told nothing."""

    def reset(self, reason: str) -> None:
        """Give the connection up, with all that it has not yet sent."""
        if not self.is_closed:
            self._failure = self._failure or reason
            self._transport.abort()

    # As a port.

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def take_in(self) -> None:
        # On Windows the loop always has a read of its own under way, which this would overtake.
        if _WINDOWS or self._transport.is_closing():
            return
        try:
            data = os.read(self._socket.fileno(), 4096)
        except OSError:
            return  # nothing yet, or a failure that the transport will find for itself
        if data:
            self.data_received(data)

    def set_baudrate(self, baudrate: int) -> None:
        raise UnsupportedError(
            "a raw gateway's speed is set on the gateway itself; use rfc2217:// if it offers that"
        )

    async def aclose(self) -> None:
        self.reset("it was closed")
        await self._closed.wait()

    # As the loop's protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        with suppress(OSError):  # already reset by the peer, which the first read will report
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE.items():
                if hasattr(socket, option):
                    self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def data_received(self, data: bytes) -> None:
        opening = self._opening
        if len(opening) < _OPENING_SIZE and _TELNET_OFFER.match(opening + data):
            self.reset(
                "the gateway speaks telnet, which would spoil every frame that holds FF; "
                "put it in raw TCP mode, or give the port as rfc2217://"
            )
        else:
            self._hear(data)

    def eof_received(self) -> None:
        self._transport.abort()  # the loop would first send whatever is left

    def pause_writing(self) -> None:
        self.reset("the gateway no longer accepts data")

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed_at = self._clock()
        self._closed.set()
        if self._receiver is not None:
            self._receiver.connection_lost(LineDownError(self._why_lost(exc)))

    def _hear(self, data: bytes) -> None:
        if len(self._opening) < _OPENING_SIZE:
            self._opening += data
        if self._receiver is None:
            self._heard_at = self._clock()
        else:
            self._receiver.data_received(data)

    def _why_lost(self, error: Exception | None) -> str:
        if self._failure is not None:
            return self._failure
        cure = "check that no other client has its serial port"
        if self.turned_away:
            return f'the gateway said "{self.message}" and hung up; {cure}'
        if self._receiver is None:
            return f"the gateway hung up at once; {cure}, and that it admits this host"
        cause = "the gateway hung up" if error is None else f"the connection broke ({error})"
        return f"{cause}; check the gateway's power and its network"


class GatewayConnector:
    """What the ways of reaching a gateway share."""

    is_gateway = True
    can_set_baudrate = False

    def __init__(self, name: str, host: str, port: int) -> None:
        self.name, self.host, self.port = name, host, port
        self._log = Log(port=name)
        self._latest: GatewayPort | None = None
        self._banner_logged = False

    async def connect(self, receiver: Receiver, settings: LineSettings) -> GatewayPort:
        """Open a connection that is ready for its first request, or raise `LineDownError`."""
        wary = self._latest is not None and self._latest.turned_away
        port = self._latest = await self._open()
        await port.start(receiver, settings, wary)
        if port.message and not self._banner_logged:
            self._banner_logged = True
            self._log.info("the gateway sends a banner, which is ignored", banner=port.message)
        return port

    async def _open(self) -> GatewayPort:
        raise NotImplementedError
