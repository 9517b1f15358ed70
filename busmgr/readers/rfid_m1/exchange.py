"""Matching RFID-M1 replies to requests."""

import struct
from dataclasses import replace
from typing import Any, TypeVar

from busmgr.bus import Done, Match, Repeat, Send, Step
from busmgr.readers.framing import FramedExchange
from busmgr.readers.rfid_m1 import commands, frames, results
from busmgr.readers.rfid_m1.commands import M1Command
from busmgr.readers.rfid_m1.frames import Reply
from busmgr.readers.rfid_m1.link import FIRST_SEQUENCE, Link
from busmgr.readers.rfid_m1.status import Status

T = TypeVar("T")

_MOST_RENEWALS = 2


class M1Exchange(FramedExchange[Reply, T]):
    """One command, and then a fence if its reply could have been a UID that was sent unasked."""

    operation: M1Command[T]
    start_byte = frames.STX
    parse = staticmethod(frames.parse_reply)
    _frame: Reply | None = None

    def __init__(self, command: M1Command[T], arguments: bytes, address: int, link: Link) -> None:
        self.operation = command
        self.arguments = arguments
        self._address = address
        self._link = link

    @property
    def reply(self) -> bytes:
        return frames.encode_reply(*self._frame) if self._frame else b""

    def request(self) -> Send:
        sequence = self._link.sequence
        self._candidates: list[Reply] | None = None
        self._called_damaged = self._is_sent = False
        self._renewals = 0
        self._sent = self._fence_sent = sequence.advance()
        self.match = Match.REQUEST if sequence.echoed else Match.READER
        self._request: Send = self._encode()
        return self._request

    def payload(self) -> bytes:
        """The data field of the request that is about to go out."""
        return self.arguments

    def on_frame(self, frame: Reply) -> Step[T]:
        if not self._may_answer_from(frame.address):
            return self.stray()
        return self._on_own_frame(frame) or self._renew_wait()

    def sent(self) -> None:
        self._is_sent = True

    def _renew_wait(self) -> Send | None:
        """That may have answered an earlier request, and the reader only now turns to this one."""
        if not self._is_sent or self._renewals == _MOST_RENEWALS:
            return None
        self._renewals += 1
        return replace(self._request, data=b"")

    def _on_own_frame(self, frame: Reply) -> Step[T]:
        sequence = self._link.sequence
        if sequence.echoed:
            if frame.sequence != self._sent and not self._is_awaited_too(frame):
                return self.stray()
        elif self._candidates is None:
            sequence.observe(self._sent, frame.sequence)
        if self._candidates is not None:
            return self._before_the_fence(frame, self._candidates)
        return self._on_reply(frame)

    def expired(self) -> Step[T]:
        garbled = self.discarded.bad_frames or self.discarded.noise_bytes > 2
        if self._called_damaged and self._candidates is None and not garbled:
            raise Status.error_for(Status.CHKSUM_ERR)
        return None

    def _handle(self, frames: list[Reply]) -> Step[T]:
        self._link.batches += len(frames) > 1
        return super()._handle(frames)

    def _encode(self) -> Send:
        return send_for(self.operation, self._sent, self._address, self.payload())

    def _is_awaited_too(self, frame: Reply) -> bool:
        return frame.sequence == self._fence_sent

    def _on_reply(self, frame: Reply) -> Step[T]:
        command, echoed = self.operation, self._link.sequence.echoed
        if frame.status == Status.CHKSUM_ERR and command.repeat is Repeat.NEVER and not echoed:
            # It may be about someone else's frame, so hear the reader out before a second debit.
            self._called_damaged, self._frame = True, frame
            return None
        if frame.status:
            return self._conclude(frame)
        if not echoed and is_identity(frame) != (command is commands.GET_SERIAL_NUMBER):
            return self.stray()
        if not self._could_be_unasked(frame):
            return self._conclude(frame)
        return self._send_fence(frame) if self._fits(frame) else self.stray()

    def _send_fence(self, frame: Reply) -> Send:
        self._candidates, self._fence_sent = [frame], self._link.sequence.advance()
        self._request = send_for(commands.GET_SERIAL_NUMBER, self._fence_sent, self._address, b"")
        self._is_sent = False
        return self._request

    def _before_the_fence(self, frame: Reply, candidates: list[Reply]) -> Step[T]:
        """A reader answers in order, so the true reply is among those ahead of the fence's."""
        if not self._ends_fence(frame):
            if frame.status == Status.CHKSUM_ERR or not self._fits(frame):
                return self.stray()
            candidates[:] = [*candidates[-3:], frame]
            return None
        likely = self._likeliest(candidates) or candidates
        if len({(each.status, each.data) for each in likely}) == 1:
            return self._conclude(likely[0])
        self.discarded.bad_frames += 1
        return None

    def _ends_fence(self, frame: Reply) -> bool:
        """Every reader has MF_HLRequest, so after that "no such command" is about the fence."""
        link = self._link
        if frame.status != Status.CMD_ERR:
            return is_identity(frame)
        link.lacks_serial_number |= self.operation is commands.HL_REQUEST
        return link.lacks_serial_number

    def _likeliest(self, candidates: list[Reply]) -> list[Reply]:
        return [each for each in candidates if not self._could_be_unasked(each)]

    def _could_be_unasked(self, frame: Reply) -> bool:
        if frame.status or not results.could_be_uid(frame.data) or is_identity(frame):
            return False
        if not self._link.sequence.echoed:
            return True
        # Such a frame has no SEQ to echo. To a poll, it tells the truth all the same.
        return frame.sequence == FIRST_SEQUENCE and self.operation is not commands.HL_REQUEST

    def _fits(self, frame: Reply) -> bool:
        try:
            if not frame.status:
                self.operation.decode(self._contents(frame))
        except (ValueError, struct.error):
            return False
        return True

    def _conclude(self, frame: Reply) -> Step[T]:
        self._frame, command = frame, self.operation
        if frame.status and not (command.selects and frame.status == commands.MORE_LEVELS):
            raise Status.error_for(frame.status)
        if command.echoes is not None and frame.data != self.arguments[command.echoes]:
            self.discarded.bad_frames += 1
            return None
        return self.decoded(self._contents(frame))

    def _contents(self, frame: Reply) -> bytes:
        return bytes([frame.status]) + frame.data if self.operation.selects else frame.data

    def _may_answer_from(self, address: int) -> bool:
        if self.operation is commands.SET_ADDRESS:
            return self._address in (0, address) or address == self.arguments[1]
        return address == self._address if self._address else self._link.is_ours(address)


class Fence(M1Exchange[Any]):
    """GetSerNum. Its reply ends with the sender's address, and no other command takes that."""

    def __init__(self, address: int, link: Link) -> None:
        super().__init__(commands.GET_SERIAL_NUMBER, b"", address, link)

    def _on_reply(self, frame: Reply) -> Step[Any]:
        if not answers_fence(frame):
            return self.stray()  # the late reply that we are here to flush out
        self._frame = frame
        return Done(None)


def send_for(command: M1Command[Any], sequence: int, address: int, data: bytes) -> Send:
    frame = frames.encode_request(sequence, address, command.code[0], command.time_byte, data)
    size = command.reply_size + frames.REPLY_OVERHEAD
    return Send(frame, size, command.device_time, usual_time=command.usual_time)


def is_identity(frame: Reply) -> bool:
    if frame.status or len(frame.data) not in (9, 10):
        return False
    # The reply to a broadcast may have 0 in its header.
    return set(frame.data[8:]) <= {0, frame.address or max(frame.data[8:])}


def answers_fence(frame: Reply) -> bool:
    return is_identity(frame) or frame.status == Status.CMD_ERR
