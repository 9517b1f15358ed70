"""Matching AA BB replies to requests, by sender and command code."""

from typing import TypeVar

from busmgr.bus import Done, Repeat, Send, Step
from busmgr.errors import ReaderError
from busmgr.readers.aabb import commands, frames
from busmgr.readers.aabb.commands import AabbCommand
from busmgr.readers.aabb.frames import Reply
from busmgr.readers.aabb.status import ABOUT_THE_REQUEST, Status
from busmgr.readers.framing import FramedExchange

T = TypeVar("T")

_STATUSES = range(0x20)


class AabbExchange(FramedExchange[Reply, T]):
    operation: AabbCommand[T]
    start_byte = frames.START
    parse = staticmethod(frames.parse_reply)

    def __init__(
        self, command: AabbCommand[T], arguments: bytes, address: int, any_sender: bool
    ) -> None:
        super().__init__(command, arguments)
        self._address = address
        self._any_sender = any_sender
        self._frame: Reply | None = None
        self._doubted: Reply | None = None

    def request(self) -> Send:
        command, data = self.operation, self.arguments
        # Read as a reply, a request's first argument is a status and the others are its data.
        lookalike = 0 < len(data) <= command.reply_size + 1 and data[0] in _STATUSES
        return Send(
            frames.encode_request(self._address, command.code, data),
            frames.REPLY_OVERHEAD + 2 * command.reply_size,  # every byte may be a stuffed one
            command.device_time,
            lookalike,
        )

    def on_frame(self, frame: Reply) -> Step[T]:
        if frame.code != self.operation.code or not self._is_from_our_reader(frame.address):
            return self.stray()
        if frame != self._doubted and self._may_be_a_damaged_success(frame):
            self._doubted = frame
            self.discarded.bad_frames += 1
            return None
        self._frame = frame
        return self._refused(frame.status) if frame.status else self.decoded(frame.data)

    @property
    def reply(self) -> bytes:
        return b"" if self._frame is None else frames.encode_reply(*self._frame)

    def _is_from_our_reader(self, sender: int) -> bool:
        if self._any_sender or sender == self._address:
            return True
        renumbering = self.operation is commands.SET_ADDRESS
        return renumbering and sender == int.from_bytes(self.arguments, "little")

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

    def _refused(self, status: int) -> Step[T]:
        error = Status.error_for(status)
        if type(error) is ReaderError and status not in ABOUT_THE_REQUEST:
            error = self.operation.failure(error.args[0], error.status)
        raise error


class Greeting(AabbExchange[str]):
    """Reads the model, and settles for another address's answer if ours never comes."""

    def __init__(self, address: int) -> None:
        super().__init__(commands.GET_MODEL, b"", address, any_sender=False)
        self.answered_by_stranger = False

    def request(self) -> Send:
        self._overheard: Reply | None = None
        return super().request()

    def on_frame(self, frame: Reply) -> Step[str]:
        if frame.code == self.operation.code and frame.address != self._address:
            self._overheard = frame
        return super().on_frame(frame)

    def expired(self) -> Done[str] | None:
        if self._overheard is None:
            return None
        self.answered_by_stranger, self._frame = True, self._overheard
        return self.decoded(self._overheard.data)
