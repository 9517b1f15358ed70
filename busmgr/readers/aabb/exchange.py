"""Matching AA BB replies to requests, by sender and command code."""

from typing import Any, TypeVar

from busmgr.bus import Done, Repeat, Send, Step
from busmgr.errors import ReaderError
from busmgr.readers.aabb import commands, frames
from busmgr.readers.aabb.commands import AabbCommand
from busmgr.readers.aabb.frames import Reply
from busmgr.readers.aabb.senders import Senders
from busmgr.readers.aabb.status import ABOUT_THE_REQUEST, Status
from busmgr.readers.framing import FramedExchange

T = TypeVar("T")

_STATUSES = range(0x20)
_SELECTING = {
    each.code for each in (commands.ANTICOLLISION, commands.SELECT, commands.ULTRALIGHT_SELECT)
}


class AabbExchange(FramedExchange[Reply, T]):
    operation: AabbCommand[T]
    start_byte = frames.START
    parse = staticmethod(frames.parse_reply)

    def __init__(
        self, command: AabbCommand[T], arguments: bytes, address: int, senders: Senders
    ) -> None:
        super().__init__(command, arguments)
        self._address = address
        self._senders = senders
        self._frame: Reply | None = None
        self._doubted: Reply | None = None

    def request(self) -> Send:
        self._under_other_id: Reply | None = None
        return self._send(self.operation, self.arguments)

    def on_frame(self, frame: Reply) -> Step[T]:
        ours = self._is_from_our_reader(frame)
        if frame.code != self.operation.code:
            return self.stray()
        if not ours:
            self._under_other_id = frame
            return self.stray()
        return self._accept(frame)

    def expired(self) -> Step[T]:
        frame = self._under_other_id
        if frame is None or self.discarded.stray_frames > 1:
            return None
        if not self._senders.accept_alias(frame):
            return None
        self.discarded.stray_frames = 0
        return self._accept(frame)

    @property
    def reply(self) -> bytes:
        return b"" if self._frame is None else frames.encode_reply(*self._frame)

    def _send(self, command: AabbCommand[Any], data: bytes) -> Send:
        # Read as a reply, a request's first argument is a status and the others are its data.
        lookalike = 0 < len(data) <= command.reply_size + 1 and data[0] in _STATUSES
        return Send(
            frames.encode_request(self._address, command.code, data),
            frames.REPLY_OVERHEAD + 2 * command.reply_size,  # every byte may be a stuffed one
            command.device_time,
            lookalike,
        )

    def _accept(self, frame: Reply) -> Done[T] | None:
        if frame != self._doubted and self._may_be_a_damaged_success(frame):
            self._doubted = frame
            self.discarded.bad_frames += 1
            return None
        self._frame = frame
        if frame.status:
            raise self._refusal(frame.status)
        return self.decoded(frame.data)

    def _is_from_our_reader(self, frame: Reply) -> bool:
        if self._senders.recognise(frame):
            return True
        renumbering = self.operation is commands.SET_ADDRESS
        return renumbering and frame.address == int.from_bytes(self.arguments, "little")

    def _may_be_a_damaged_success(self, frame: Reply) -> bool:
        """One flipped bit turns an empty success into a failure whose sum leaves the status out.

        No known status has a single bit, so such a frame is believed only when a retry repeats it.
        """
        if frame.checksum != "without-status" or frame.status.bit_count() != 1:
            return False
        command = self.operation
        return command.repeat is Repeat.NEVER or (
            command.repeat is Repeat.SAFE and not command.reply_size
        )

    def _refusal(self, status: int) -> ReaderError:
        command, error = self.operation, Status.error_for(status)
        if type(error) is not ReaderError or status in ABOUT_THE_REQUEST:
            return error
        message = error.args[0]
        if status == Status.SELECT_FAILED and command.code not in _SELECTING:
            # Some firmware has no other status for a failure.
            message = f"{command.name} failed, and no cause is given (SELECT_FAILED, 0x0A)"
        return command.failure(message, error.status)
