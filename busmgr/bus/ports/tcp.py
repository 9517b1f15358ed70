"""Serial gateways that pass raw bytes over TCP."""

import asyncio
import os
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, cast
from urllib.parse import urlsplit

from busmgr.bus.ports.port import Port, Receiver
from busmgr.bus.settings import LineSettings
from busmgr.errors import ConfigError, LineDownError, UnsupportedError

_CONNECT_TIMEOUT = 5.0
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
# After a plain close the kernel goes on sending what is left, for minutes: a stale unlock, or a
# debit. Set from the start, this resets the connection instead, even if the process is killed.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass(frozen=True)
class TcpConnector:
    name: str
    host: str
    port: int
    is_gateway = True

    @classmethod
    def from_url(cls, url: str) -> Self:
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme == "socket" and parts.hostname and parts.port:
                return cls(url, parts.hostname, parts.port)
        raise ConfigError(
            f"cannot use {url!r}: give a device path, or socket://host:port "
            "for a gateway in raw TCP mode"
        )

    async def connect(self, receiver: Receiver, settings: LineSettings) -> Port:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                _, connection = await loop.create_connection(
                    lambda: _Connection(receiver), self.host, self.port
                )
        except (OSError, UnicodeError) as error:
            raise LineDownError(
                f"cannot connect to {self.name} ({str(error) or 'timed out'}): check the "
                "gateway's address and power, and that no other client is connected to it"
            ) from error
        return connection


class _Connection(asyncio.Protocol):
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._closed = asyncio.Event()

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
        self._receiver.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed.set()
        self._receiver.connection_lost(exc or ConnectionError("the gateway hung up"))

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def take_in(self) -> None:
        if self._transport.is_closing():
            return
        try:
            data = os.read(self._socket.fileno(), 4096)
        except OSError:
            return  # nothing yet, or a failure that the transport will find for itself
        if data:
            self.data_received(data)

    def set_baudrate(self, baudrate: int) -> None:
        raise UnsupportedError("a gateway's speed is set on the gateway itself")

    async def aclose(self) -> None:
        self._transport.abort()
        await self._closed.wait()
