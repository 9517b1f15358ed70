"""MF_HLRequest, of which nearly all that a line carries is made."""

from functools import cache

from busmgr.bus import Done, Send, Step
from busmgr.readers.rfid_m1 import commands, frames
from busmgr.readers.rfid_m1.exchange import M1Exchange, is_identity, send_for
from busmgr.readers.rfid_m1.frames import Reply
from busmgr.readers.rfid_m1.link import FIRST_SEQUENCE
from busmgr.readers.rfid_m1.status import Status

_NO_CARD = Done(b"", refusal=Status.NOTAG_ERR)
_LONGEST_REPLY = commands.HL_REQUEST.reply_size + frames.REPLY_OVERHEAD


class Search(M1Exchange[bytes]):
    """MF_HLRequest. After one that timed out, the late UID counts too.

    A slow reader is not known to be slow before its first tap, which may be over by the next try.
    """

    def request(self) -> Send:
        request, link = super().request(), self._link
        self._earlier, link.unanswered_search = link.unanswered_search, self._sent
        return request

    def _is_awaited_too(self, frame: Reply) -> bool:
        is_late_uid = frame.sequence == self._earlier and not frame.status
        return is_late_uid or super()._is_awaited_too(frame)

    def _on_reply(self, frame: Reply) -> Step[bytes]:
        is_ours = self._link.sequence.echoed and frame.sequence == self._sent
        if self._earlier is not None and not is_ours and self._fits(frame):
            # Or each poll could get the answer to the one before.
            return self.stray() if is_identity(frame) else self._send_fence(frame)
        return super()._on_reply(frame)

    def _likeliest(self, candidates: list[Reply]) -> list[Reply]:
        if self._earlier is None:
            return super()._likeliest(candidates)
        # The first search left the card awake, so that it ignored the second.
        return [each for each in candidates if not each.status][-1:] or candidates[-1:]

    def _conclude(self, frame: Reply) -> Step[bytes]:
        self._link.unanswered_search = None
        return super()._conclude(frame)


class Poll(Search):
    """A search that wakes all cards, and may give no bytes where a search raises `NoCardError`.

    The request and the empty field's reply are known in advance, so neither is built or parsed.
    """

    def feed(self, data: bytes) -> Step[bytes]:
        link = self._link
        sequence = self._sent if link.sequence.echoed else FIRST_SEQUENCE
        frame, encoded = _no_card(sequence, self._address)
        if data != encoded or self._earlier or self._candidates or self._frames.buffer:
            return super().feed(data)
        if not link.sequence.echoed:
            link.sequence.observe(self._sent, sequence)
        self._frame, link.unanswered_search = frame, None
        return _NO_CARD

    def _encode(self) -> Send:
        command, frame = self.operation, _poll(self._sent, self._address)
        return Send(frame, _LONGEST_REPLY, command.device_time, usual_time=command.usual_time)


@cache
def _poll(sequence: int, address: int) -> bytes:
    return send_for(commands.HL_REQUEST, sequence, address, commands.WAKE_ALL).data


@cache
def _no_card(sequence: int, address: int) -> tuple[Reply, bytes]:
    frame = Reply(sequence, address, Status.NOTAG_ERR, b"")
    return frame, frames.encode_reply(*frame)
