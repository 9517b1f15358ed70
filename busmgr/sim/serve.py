"""Serving a simulated line to other programs, on a pseudo-terminal or on loopback TCP."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import cast

from busmgr.bus.ports.telnet import ANSWER, Code, PortCommand, Telnet, escape
from busmgr.sim.line import READ_SIZE, SimLine
from busmgr.sim.pty import Pty

__all__ = ["LOOPBACK", "Gateway", "Pty", "dial_tcp", "serve_pty", "serve_tcp"]

LOOPBACK = "127.0.0.1"
_UNREAD = 65536
_REDIAL_AFTER = 0.2


class Gateway:
    """A line behind a TCP connection. The newest client has it. `port` is the URL to open."""

    port: str

    def __init__(self, line: SimLine, *, rfc2217: bool = False) -> None:
        self.connections = 0
        self.baudrate: int | None = None
        """The speed that an RFC 2217 client chose."""
        self.greeting = b""
        """What each new client is sent first: a banner, say, or an old reply."""
        self.busy = False
        """Whether to hang up on each new client after the greeting."""
        self._line = line
        self._rfc2217 = rfc2217
        self._clients: set[_Client] = set()
        self._current: _Client | None = None

    def go_silent(self) -> None:
        """Forget the client without closing its connection, as a rebooted gateway does."""
        self._current = None

    def hang_up(self) -> None:
        """Drop every connection."""
        for client in list(self._clients):
            client.transport.abort()

    def deliver(self, data: bytes) -> None:
        """Pass bytes from the line to the client."""
        if self._current is not None:
            self._current.send(escape(data) if self._rfc2217 else data)

    def accept(self, client: "_Client") -> None:
        """Greet a new client, and give it the line."""
        self._clients.add(client)
        self.connections += 1
        client.send(escape(self.greeting) if self._rfc2217 else self.greeting)
        if self.busy:
            client.transport.close()
            return
        self._current = client
        if self._rfc2217:
            client.telnet.offer(as_client=False)

    def forward(self, client: "_Client", data: bytes) -> None:
        """Pass a client's bytes to the line, and obey its commands."""
        if client is not self._current:
            return
        for piece in client.telnet.feed(data) if self._rfc2217 else [data]:
            if isinstance(piece, bytes):
                self._line.from_host(piece)
                continue
            code, value = piece
            if code == Code.SET_BAUDRATE:
                value = self.baudrate = value or self.baudrate or self._line.baudrate
            if code in list(Code):
                client.send(
                    PortCommand(
                        code + ANSWER, value if code == Code.SET_BAUDRATE else value & 0xFF
                    ).encode()
                )
        self._line.hold_back(client.transport.pause_reading, client.resume)

    def forget(self, client: "_Client") -> None:
        """Note that a client has gone."""
        self._clients.discard(client)


class _Client(asyncio.BufferedProtocol):
    def __init__(self, gateway: Gateway) -> None:
        self.telnet = Telnet(self.send)
        self.gone = asyncio.Event()
        self._gateway = gateway
        self._buffer = bytearray(READ_SIZE)

    def send(self, data: bytes) -> None:
        # If nobody is reading, the bytes are lost.
        if not self.transport.is_closing() and self.transport.get_write_buffer_size() < _UNREAD:
            self.transport.write(data)

    def resume(self) -> None:
        if not self.transport.is_closing():
            self.transport.resume_reading()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._gateway.accept(self)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._gateway.forward(self, bytes(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone.set()
        self._gateway.forget(self)


@asynccontextmanager
async def serve_pty(
    line: SimLine, link: str | os.PathLike[str] | None = None
) -> AsyncIterator[Pty]:
    """Serve on a pseudo-terminal. `link` makes a symbolic link to it, which survives replugging."""
    pty = Pty(line, None if link is None else Path(link))
    try:
        pty.plug()
        yield pty
    finally:
        pty.unplug()


@asynccontextmanager
async def serve_tcp(
    line: SimLine, port: int = 0, *, rfc2217: bool = False
) -> AsyncIterator[Gateway]:
    """Serve on 127.0.0.1, by default on any free port, as a raw gateway or an RFC 2217 one."""
    gateway = Gateway(line, rfc2217=rfc2217)
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: _Client(gateway), LOOPBACK, port)
    scheme = "rfc2217" if rfc2217 else "socket"
    gateway.port = f"{scheme}://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
    async with _attached(line, gateway, server.close):
        yield gateway


@asynccontextmanager
async def dial_tcp(line: SimLine, port: int) -> AsyncIterator[Gateway]:
    """Be a gateway that dials a `listen://` port on 127.0.0.1, whenever it is not connected."""
    gateway = Gateway(line)
    gateway.port = f"listen://{LOOPBACK}:{port}"

    async def keep_dialling() -> None:
        while True:
            with suppress(OSError):
                transport, client = await asyncio.get_running_loop().create_connection(
                    lambda: _Client(gateway), LOOPBACK, port
                )
                if transport.get_extra_info("sockname")[1] == port:
                    transport.abort()  # with nobody listening, TCP can connect a port to itself
                await client.gone.wait()
            await asyncio.sleep(_REDIAL_AFTER)

    async with _attached(line, gateway, asyncio.create_task(keep_dialling()).cancel):
        yield gateway


@asynccontextmanager
async def _attached(
    line: SimLine, gateway: Gateway, stop: Callable[[], object]
) -> AsyncIterator[None]:
    line.attach_host(gateway)
    try:
        yield
    finally:
        line.detach_host(gateway)
        stop()
        gateway.hang_up()
        await asyncio.sleep(0)  # lets the aborted connections close their sockets
