"""Serving a simulated line to other programs, on a pseudo-terminal or on loopback TCP."""

import asyncio
import os
import termios
import tty
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import cast

from busmgr.sim.line import SimLine

_SPEEDS = {
    getattr(termios, name): int(name[1:])
    for name in dir(termios)
    if name[0] == "B" and name[1:].isdigit()
}


class Pty:
    """A line on a pseudo-terminal. `port` is what to open."""

    port: str

    def __init__(self, line: SimLine, link: Path | None) -> None:
        self._line = line
        self._link = link
        self._fds: tuple[int, int] | None = None

    def plug(self) -> None:
        """Appear as a new terminal, as a replugged adapter does, and point the link at it."""
        if self._fds is not None:
            return
        # Holding the far end open too keeps the terminal alive between clients.
        ours, theirs = self._fds = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self.port = os.ttyname(theirs)
        asyncio.get_running_loop().add_reader(ours, self._read, ours)
        self._line.attach_host(self)
        if self._link is not None:
            if self._link.is_symlink():
                self._link.unlink()
            self._link.symlink_to(self.port)
            self.port = str(self._link)

    def unplug(self) -> None:
        if self._fds is None:
            return
        self._line.detach_host(self)
        asyncio.get_running_loop().remove_reader(self._fds[0])
        for fd in self._fds:
            os.close(fd)
        self._fds = None
        if self._link is not None and self._link.is_symlink():
            self._link.unlink()

    @property
    def baudrate(self) -> int | None:
        """The speed that the client chose. One that termios has no name for is taken on trust."""
        return _SPEEDS.get(termios.tcgetattr(self._fds[1])[5]) if self._fds else None

    def deliver(self, data: bytes) -> None:
        if self._fds is not None:
            with suppress(BlockingIOError):  # nobody is reading, so the bytes are lost
                os.write(self._fds[0], data)

    def _read(self, fd: int) -> None:
        with suppress(BlockingIOError):
            self._line.from_host(os.read(fd, 4096))


class Gateway:
    """A line behind a TCP port. The newest client has it. `port` is the `socket://` URL."""

    port: str
    baudrate = None

    def __init__(self, line: SimLine) -> None:
        self.connections = 0
        self._line = line
        self._clients: set[asyncio.Transport] = set()
        self._current: asyncio.Transport | None = None

    def go_silent(self) -> None:
        """Forget the client without closing its connection, as a rebooted gateway does."""
        self._current = None

    def hang_up(self) -> None:
        for client in list(self._clients):
            client.abort()

    def deliver(self, data: bytes) -> None:
        if self._current is not None and not self._current.is_closing():
            self._current.write(data)

    def accept(self, client: asyncio.Transport) -> None:
        self._current = client
        self._clients.add(client)
        self.connections += 1

    def forward(self, client: asyncio.Transport, data: bytes) -> None:
        if client is self._current:
            self._line.from_host(data)

    def forget(self, client: asyncio.Transport) -> None:
        self._clients.discard(client)


class _Client(asyncio.Protocol):
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._gateway.accept(self._transport)

    def data_received(self, data: bytes) -> None:
        self._gateway.forward(self._transport, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._gateway.forget(self._transport)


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
async def serve_tcp(line: SimLine, port: int = 0) -> AsyncIterator[Gateway]:
    """Serve on 127.0.0.1, by default on any free port."""
    gateway = Gateway(line)
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: _Client(gateway), "127.0.0.1", port)
    gateway.port = f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    line.attach_host(gateway)
    try:
        yield gateway
    finally:
        line.detach_host(gateway)
        server.close()
        gateway.hang_up()
        await asyncio.sleep(0)  # lets the aborted connections close their sockets
