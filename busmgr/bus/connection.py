"""Keeping a line's port open: the first connection, reconnection, and gateways gone silent."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import anyio

from busmgr._log import Log
from busmgr.bus.ports.listen import ListeningConnector
from busmgr.bus.ports.port import Connector, Port
from busmgr.bus.ports.rfc2217 import Rfc2217Port
from busmgr.bus.scheduler import Scheduler
from busmgr.bus.settings import LineSettings
from busmgr.errors import BusmgrError, LineDownError

FIRST_BACKOFF = 0.1
LONGEST_BACKOFF = 3.0
# A port that fails sooner than this after opening is flapping, so its back-off keeps growing.
_STABLE_AFTER = 5.0
# A gateway is redialled once this many requests, over this many seconds, brought not one byte.
_SILENT_REQUESTS = 3
_SILENT_SECONDS = 2.0


class _Receiver:
    """The receiver for one connection, so that a closed port cannot speak for the next."""

    def __init__(self, scheduler: Scheduler, on_lost: Callable[[str], None]) -> None:
        self.ended = asyncio.Event()
        self.data_received = scheduler.data_received
        self._on_lost = on_lost

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.is_set():
            self.ended.set()
            explained = isinstance(exc, LineDownError)
            reason = f": {exc}" if explained else f" ({exc}); check the cable"
            self._on_lost(f"the port was lost{reason}. It will be reopened")


class Connection:
    """Opens the port, and opens it again. `on_open` is called before each first request."""

    def __init__(
        self, connector: Connector, settings: LineSettings, log: Log, on_open: Callable[[], None]
    ) -> None:
        self.scheduler = Scheduler(settings, log, self._missed)
        self.is_up: bool | None = None
        self.on_change: Callable[[bool, str | None], None] | None = None
        self.opened = asyncio.Event()
        self.connector = connector
        self._log = log
        self._on_open = on_open
        self._open: tuple[Port, _Receiver] | None = None
        self._task: asyncio.Task[None] | None = None
        self._silent_since = 0.0
        self._silent_requests = 0

    async def connect(self) -> None:
        """Make one attempt to open the port, or raise `LineDownError`."""
        receiver = _Receiver(self.scheduler, self._went_down)
        settings = self.scheduler.settings
        try:
            port = await self.connector.connect(receiver, settings)
        except BaseException:
            receiver.ended.set()
            raise
        self._open = port, receiver
        if receiver.ended.is_set():
            return
        if self.scheduler.settings.baudrate != settings.baudrate:
            with suppress(BusmgrError):  # it was changed while the port was being opened
                port.set_baudrate(self.scheduler.settings.baudrate)
        self._silent_requests = 0
        self.scheduler.expect_port()
        self._on_open()
        self.scheduler.start(port)
        self.opened.set()
        self._report(True, None)

    async def confirm_speed(self) -> None:
        """Raise `LineDownError` if a gateway refuses the speed last set, which it says late."""
        if self._open is not None and isinstance(port := self._open[0], Rfc2217Port):
            await port.confirm_settings()

    def keep_open(self) -> None:
        """From now on, open the port whenever it is not open."""
        # Not a task group, which would wrap the errors of the caller's block in a group.
        self._task = asyncio.create_task(self._reconnect_for_ever(), name="busmgr line")

    @property
    def running(self) -> bool:
        """Whether the port is being kept open."""
        return self._task is not None and not self._task.done()

    async def aclose(self) -> None:
        """Close the port, and fail all who wait for it."""
        task, self._task = self._task, None
        self.scheduler.stop("the bus is closed")
        self.opened.clear()
        self.is_up = None
        if self._open is not None:
            self._open[1].ended.set()
        with anyio.CancelScope(shield=True):
            try:
                if task is not None:
                    task.cancel()
                    await asyncio.wait([task])
            finally:
                if isinstance(self.connector, ListeningConnector):
                    self.connector.stop_listening()
                await self._disconnect()

    async def _reconnect_for_ever(self) -> None:
        backoff = FIRST_BACKOFF
        while True:
            if self._open is None:
                try:
                    await self.connect()
                except LineDownError as error:
                    self._went_down(str(error))
            if self._open is not None:
                opened_at = anyio.current_time()
                await self._open[1].ended.wait()
                await self._disconnect()  # at once, or the adapter returns under another name
                if anyio.current_time() - opened_at > _STABLE_AFTER or self.is_up:
                    backoff = FIRST_BACKOFF
            await anyio.sleep(backoff)
            backoff = min(2 * backoff, LONGEST_BACKOFF)

    async def _disconnect(self) -> None:
        if self._open is not None:
            (port, _), self._open = self._open, None
            await port.aclose()

    def _went_down(self, reason: str) -> None:
        self.opened.clear()
        self.scheduler.stop(reason)
        self._report(False, reason)

    def _report(self, is_up: bool, reason: str | None) -> None:
        if is_up is self.is_up:
            return
        self.is_up = is_up
        if is_up:
            self._log.info("line up", port=self.connector.name)
        else:
            self._log.error("line down", reason=reason)
        if self.on_change is not None:
            self.on_change(is_up, reason)

    def _missed(self, last_heard: float, started: float) -> None:
        if not self.connector.is_gateway or self._open is None:
            return
        if not self._silent_requests or last_heard >= self._silent_since:
            self._silent_since, self._silent_requests = started, 0
        self._silent_requests += 1
        silence = self.scheduler.clock() - self._silent_since
        if self._silent_requests >= _SILENT_REQUESTS and silence >= _SILENT_SECONDS:
            # Dead readers sound the same, so the line counts as down only if the redial fails.
            self._log.warning("redialling a silent gateway", seconds=round(silence, 1))
            self.scheduler.stop(None)
            self._open[1].ended.set()
