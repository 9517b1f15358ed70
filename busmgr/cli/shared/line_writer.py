"""Writing lines to a stream that may block or close at any time."""

import asyncio
import errno
import os
import select
import threading
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, Full, Queue
from typing import Self, TextIO

_WAITING_LINES = 1000
_LAST_CHANCE = 0.5
_LOOK_EVERY = 0.2
_READER_GONE = (errno.EPIPE, errno.ECONNRESET, errno.EBADF, errno.EIO)


class LineWriter:
    """Writes each line whole and at once, on a thread of its own. Use it with `with`.

    Non-blocking mode would do without the thread, but would also change the stream for every
    other process that shares it.
    """

    def __init__(self, stream: TextIO | None) -> None:
        # Closed from the start, its number may by now belong to a serial port.
        self._fd = -1 if stream is None else stream.fileno()
        self._encoding = "ascii" if stream is None else stream.encoding
        self._lines: Queue[str | None] = Queue(_WAITING_LINES)
        self._ended: Future[None] = Future()
        self._ended.set_running_or_notify_cancel()
        self._thread = threading.Thread(target=self._work, name="busmgr output", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        """Give what is waiting a moment to get out, but never hang on a reader that is stuck."""
        with suppress(Full):
            self._lines.put(None, timeout=_LAST_CHANCE)
            self._thread.join(_LAST_CHANCE)

    @property
    def is_terminal(self) -> bool:
        return os.isatty(self._fd)

    def offer(self, line: str) -> bool:
        """Write a line unless too many are waiting. Returns whether it was taken."""
        try:
            self._lines.put_nowait(line)
        except Full:
            return False
        return True

    async def put(self, line: str) -> None:
        """Write a line, waiting for room if need be."""
        while not self.offer(line):  # noqa: ASYNC110
            await asyncio.sleep(_LOOK_EVERY / 10)

    async def wait_closed(self) -> None:
        """Return once nobody is reading. Raises `OSError` if writing fails for another reason."""
        await asyncio.wrap_future(self._ended)

    def _work(self) -> None:
        try:
            while (line := self._next_line()) is not None:
                self._write(f"{line}\n".encode(self._encoding, "backslashreplace"))
        except OSError as error:
            if error.errno not in _READER_GONE:
                self._ended.set_exception(OSError(f"cannot write the output: {error.strerror}"))
                return
        self._ended.set_result(None)

    def _next_line(self) -> str | None:
        # A closed pipe is noticed even while there is nothing to write to it.
        while self._fd >= 0 and not self._poll(0, timeout=0):
            with suppress(Empty):
                return self._lines.get(timeout=_LOOK_EVERY)
        return None

    def _write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                self._poll(select.POLLOUT, timeout=None)

    def _poll(self, events: int, timeout: int | None) -> bool:
        """Whether one of `events` has happened, or an error or hang-up, which always count."""
        poll = select.poll()
        poll.register(self._fd, events)
        return bool(poll.poll(timeout))
