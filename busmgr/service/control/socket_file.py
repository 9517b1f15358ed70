"""Making the socket's file, and taking it away."""

import errno
import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def listening_at(path: Path) -> Iterator[socket.socket]:
    """A socket that only this user and group can open. Raises `OSError`, and never blocks."""
    path.parent.mkdir(0o750, parents=True, exist_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with _locked(path.parent):  # or two daemons could each take the other's for stale
            _remove_if_stale(path)
            listener.bind(str(path))
            path.chmod(0o660)  # nobody can connect before `listen`
            listener.listen()
            ours = path.lstat()
        listener.setblocking(False)
        try:
            yield listener
        finally:
            with suppress(OSError):
                if os.path.samestat(path.lstat(), ours):
                    path.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _remove_if_stale(path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise OSError(errno.EEXIST, "a file that is not a socket is in its place")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "another daemon is listening on it")
    path.unlink()
