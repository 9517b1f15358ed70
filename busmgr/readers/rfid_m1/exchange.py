"""Matching RFID-M1 replies to requests."""

from typing import TypeVar

from busmgr.bus import Done, Match, Send, Step
from busmgr.readers.framing import FramedExchange
from busmgr.readers.rfid_m1 import commands, frames
from busmgr.readers.rfid_m1.commands import M1Command
from busmgr.readers.rfid_m1.frames import Reply
from busmgr.readers.rfid_m1.status import Status

T = TypeVar("T")


class Sequence:
    """One reader's SEQ byte, and whether that reader has shown that it echoes it."""

    def __init__(self) -> None:
        self._last = 0xF0
        self.forget()

    def forget(self) -> None:
        self.echoed = False
        self._matched: int | None = None

    def advance(self) -> int:
        self._last = 0x80 | (self._last + 0x10) & 0x70
        return self._last

    def observe(self, sent: int, received: int) -> None:
        # One match may be firmware that always answers with the same byte; two in a row are not.
        self.echoed = sent == received and self._matched not in (None, sent)
        self._matched = sent if sent == received else None


class M1Exchange(FramedExchange[Reply, T]):
    operation: M1Command[T]
    start_byte = frames.STX
    parse = staticmethod(frames.parse_reply)

    def __init__(
        self, command: M1Command[T], arguments: bytes, address: int, sequence: Sequence
    ) -> None:
        self.operation = command
        self.arguments = arguments
        self._address = address
        self._sequence = sequence

    def request(self) -> Send:
        command, sequence = self.operation, self._sequence
        self._sent = sequence.advance()
        self.match = Match.REQUEST if sequence.echoed else Match.READER
        frame = frames.encode_request(
            self._sent, self._address, command.code[0], command.time_byte, self.payload()
        )
        return Send(frame, command.reply_size + frames.REPLY_OVERHEAD, command.device_time)

    def payload(self) -> bytes:
        """The data field of the request that is about to go out."""
        return self.arguments

    def on_frame(self, frame: Reply) -> Step[T]:
        sequence, address, status, data = frame
        if address != self._address and not self._may_answer_from(address):
            return self.stray()
        if not self._sequence.echoed:
            self._sequence.observe(self._sent, sequence)
        elif sequence != self._sent:
            return self.stray()
        self._frame = frame
        if self.operation.selects and status in (0, commands.MORE_LEVELS):
            return self.decoded(bytes([status]) + data)
        return self._refused(status) if status else self.decoded(data)

    @property
    def reply(self) -> bytes:
        return frames.encode_reply(*self._frame) if hasattr(self, "_frame") else b""

    def _refused(self, status: int) -> Step[T]:
        raise Status.error_for(status)

    def _may_answer_from(self, address: int) -> bool:
        renumbered = self.operation is commands.SET_ADDRESS and address == self.arguments[1]
        return self._address == 0 or renumbered


class Fence(M1Exchange[bytes]):
    """GetUserInfo, whose 32 bytes can pass neither for a UID nor for a block."""

    def __init__(self, address: int, sequence: Sequence) -> None:
        super().__init__(commands.GET_USER_INFO, b"", address, sequence)

    def _refused(self, status: int) -> Step[bytes]:
        # Any other refusal is the late reply that we are here to flush out.
        return Done(b"") if status == Status.CMD_ERR else self.stray()
