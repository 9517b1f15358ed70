"""A simulated line's end on a pseudo-terminal."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path

from busmgr.errors import UnsupportedError
from busmgr.sim.line import READ_SIZE, SimLine

try:
    import fcntl
    import termios
    import tty
except ImportError:  # as on Windows, where the rest of the simulator works
    AVAILABLE = False
else:
    AVAILABLE = True

_SPEEDS = {
    getattr(termios, name): int(name[1:])
    for name in (dir(termios) if AVAILABLE else ())
    if name[0] == "B" and name[1:].isdigit()
}
_TIOCGEXCL = 0x80045440
_OWNER_CHECK = 0.5


class Pty:
    """A line on a pseudo-terminal. `port` is what to open."""

    port: str

    def __init__(self, line: SimLine, link: Path | None) -> None:
        if not AVAILABLE:
            raise UnsupportedError("this system has no pseudo-terminals; use serve_tcp")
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
        self._resume()
        self._free_if_abandoned(theirs)
        self._line.attach_host(self)
        if self._link is not None:
            if self._link.is_symlink():
                self._link.unlink()
            self._link.symlink_to(self.port)
            self.port = str(self._link)

    def unplug(self) -> None:
        """Vanish, as an adapter does when it is pulled out."""
        if self._fds is None:
            return
        self._line.detach_host(self)
        self._owner_check.cancel()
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
        """Pass bytes from the line to the client."""
        if self._fds is not None:
            with suppress(BlockingIOError):  # nobody is reading, so the bytes are lost
                os.write(self._fds[0], data)

    def _read(self, fd: int) -> None:
        with suppress(BlockingIOError):
            self._line.from_host(os.read(fd, READ_SIZE))
        self._line.hold_back(lambda: asyncio.get_running_loop().remove_reader(fd), self._resume)

    def _resume(self) -> None:
        if self._fds is not None:
            asyncio.get_running_loop().add_reader(self._fds[0], self._read, self._fds[0])

    def _free_if_abandoned(self, fd: int) -> None:
        """Unlike a real port, a pseudo-terminal stays exclusive after its owner is killed."""
        with suppress(OSError):  # the owner still holds its lock
            if any(fcntl.ioctl(fd, _TIOCGEXCL, bytes(4))):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.ioctl(fd, termios.TIOCNXCL)
                fcntl.flock(fd, fcntl.LOCK_UN)
        loop = asyncio.get_running_loop()
        self._owner_check = loop.call_later(_OWNER_CHECK, self._free_if_abandoned, fd)
