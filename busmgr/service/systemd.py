"""Telling systemd how the daemon is doing, by its notification protocol."""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Mapping
from typing import TextIO

from busmgr._log import Log

_PINGS_PER_PERIOD = 4


class Systemd:
    """Does nothing unless the environment names a socket."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period = environment.get("WATCHDOG_USEC", "")
        ours = environment.get("WATCHDOG_PID") in (None, str(os.getpid()))
        self.watchdog_period = int(period) / 1e6 if address and ours and period.isdecimal() else 0
        self._journal_stream = environment.get("JOURNAL_STREAM")
        self._log = Log()

    def records(self, stream: TextIO | None) -> bool:
        """Whether what is written to a stream goes to the system's journal."""
        if stream is None or self._journal_stream is None:
            return False
        status = os.fstat(stream.fileno())
        return self._journal_stream == f"{status.st_dev}:{status.st_ino}"

    def ready(self, status: str) -> None:
        """Start-up or a reload is over. `status` is for `systemctl status`."""
        self._notify("READY=1", f"STATUS={status}")

    def reloading(self) -> None:
        """A reload has begun, and `ready` will follow."""
        self._notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        """The daemon is on its way out."""
        self._notify("STOPPING=1")

    async def feed_watchdog(self, stalled_lines: Callable[[], list[str]]) -> None:
        """Ping for as long as no line is stalled, so that systemd restarts a daemon that hangs."""
        while True:
            if stalled := stalled_lines():
                self._log.error("polling has stalled; the watchdog is not being fed", lines=stalled)
            else:
                self._notify("WATCHDOG=1")
            await asyncio.sleep(self.watchdog_period / _PINGS_PER_PERIOD)

    def _notify(self, *assignments: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto("\n".join(assignments).encode(), self._address)
        except OSError as error:
            self._log.warning("cannot notify systemd", error=str(error))
