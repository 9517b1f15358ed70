"""Sending a file, such as firmware, a piece at a time between the line's polls."""

import asyncio
import struct
from collections.abc import Callable

from busmgr.errors import ReaderError
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.driver import OsdpDriver
from busmgr.readers.osdp.results import TransferFlag, TransferStatus

_HEADER_SIZE = struct.calcsize("<BIIH")
# The other readers wait while a piece is on the wire.
_PIECE_TIME = 0.025
_LONGEST_FINISH = 300.0
_BETWEEN_EMPTY_PIECES = 0.1
_DONE, _REBOOTING, _FINISHING = 1, 2, 3
_REFUSALS = {
    -1: "the reader gave the transfer up",
    -2: "the reader does not know this kind of file",
    -3: "the reader found the file malformed",
}


class Transfer:
    """One file on its way to one reader."""

    def __init__(
        self,
        driver: OsdpDriver,
        data: bytes,
        file_type: int,
        progress: Callable[[int, int], object],
    ) -> None:
        self._driver, self._channel = driver, driver.channel
        self._data, self._file_type, self._progress = data, file_type, progress
        self._offset = 0
        self._longest_piece = frames.LONGEST
        self._deadline: float | None = None
        self._is_done = False

    async def run(self) -> None:
        """The reader is held for as long as it allows no other commands between pieces."""
        await self._driver.ready()
        while not self._is_done:
            async with self._channel.hold():
                while not ((report := await self._send_piece()).flags & TransferFlag.INTERLEAVE):
                    if self._is_done:
                        return
                    await self._rest(report)
            if not self._is_done:
                await self._rest(report)

    async def _send_piece(self) -> TransferStatus:
        size, offset = len(self._data), self._offset
        piece = b"" if self._deadline else self._data[offset : offset + self._piece_size()]
        report = await self._driver.call(c.FILETRANSFER, self._file_type, size, offset, piece)
        self._offset += len(piece)
        self._longest_piece = report.longest_piece or self._longest_piece
        if report.status < 0:
            problem = _REFUSALS.get(report.status, f"refused with status {report.status}")
            raise self._failure(problem, report.status)
        if report.flags & TransferFlag.LEAVE_SESSION and self._driver.link.key is not None:
            raise self._failure("the reader wants the file outside the secure channel")
        self._progress(self._offset, size)
        self._judge(report.status)
        return report

    def _judge(self, status: int) -> None:
        is_all_sent, now = self._offset == len(self._data), self._channel.now()
        if status == _REBOOTING:
            self._driver.link.restart()
            if not is_all_sent:
                raise self._failure("the reader restarted before it had the whole file", status)
        if is_all_sent and status in (_DONE, _REBOOTING):
            self._is_done = True
        elif is_all_sent or status == _FINISHING:
            self._deadline = self._deadline or now + _LONGEST_FINISH
            if now > self._deadline:
                raise self._failure("the reader has not finished with the file in five minutes")
        else:
            self._deadline = None

    async def _rest(self, report: TransferStatus) -> None:
        if report.flags & TransferFlag.REPORT_WAITING:
            await self._driver.fetch_report()
        least = _BETWEEN_EMPTY_PIECES if self._deadline else 0
        await asyncio.sleep(max(report.delay_ms / 1000, least))

    def _piece_size(self) -> int:
        fits = int(_PIECE_TIME / self._channel.line.settings.character_time)
        room = self._driver.most_data(max(fits, frames.LONGEST_FOR_ALL)) - _HEADER_SIZE
        return min(room, self._longest_piece)

    def _failure(self, problem: str, status: int | None = None) -> ReaderError:
        return self._channel.here(ReaderError(problem, status), c.FILETRANSFER.name)
