"""The handshake in both directions, as one exchange.

host    STX       command            ACK
reader       ACK            ... STX       result

Control characters have no checksum, so noise can forge any of them. None is taken as final: only
a whole block with this attempt's sequence number ends the exchange.
"""

from contextlib import suppress
from typing import Any, TypeVar

from busmgr.bus import Done, Match, Repeat, Send, Step
from busmgr.readers import fields
from busmgr.readers.framing import BadFrameError, FramedExchange, NotAFrameError
from busmgr.readers.rhmmf1rw import commands, frames
from busmgr.readers.rhmmf1rw.commands import RhCommand
from busmgr.readers.rhmmf1rw.frames import ACK, NAK, STX, Block
from busmgr.readers.rhmmf1rw.link import Link
from busmgr.readers.rhmmf1rw.status import CheckStatus, Status

T = TypeVar("T")

__all__ = ["Handshake", "Link", "Ping"]

_MOST_OFFERS = 3
# Each ACK renews the wait, so this is what bounds an exchange on a babbling line.
_MOST_ACKS = 6
# Long enough for a reader whose ACK was lost to give up, or it would take STX for a block's start.
_OFFER = Send(STX, 1, frames.ACK_TIME + frames.TURN_TIME, fixed_wait=True, bare=True)


class Handshake(FramedExchange[Block | bytes, T]):
    """One command, after any Config that it needs. Its frames are blocks and control characters.

    Config is part of the attempt, so no later command can come between the two.
    """

    operation: RhCommand[T]
    match = Match.REQUEST
    start_byte = b""
    delivered = False
    _result: Block | None = None
    _invited = _handed_over = False
    _offers = _acks = _naks = 0

    def __init__(self, command: RhCommand[T], arguments: bytes, link: Link) -> None:
        super().__init__(command, arguments)
        self._link = link

    @property
    def reply(self) -> bytes:
        return frames.encode_block(*self._result) if self._result else b""

    def request(self) -> Send:
        self.delivered = False
        return self._begin(self._link.plan(self.operation))

    def sent(self) -> None:
        if self._invited and not self._handed_over:
            self._handed_over = True
            # A search starts afresh by itself, so a lost Config must not be retried here as well.
            is_search = self.operation.repeat is Repeat.FROM_START
            self.delivered |= is_search or self._step is self.operation
            self._link.handed_over(self._step)
        self._offered, self._ack_waiting = True, False

    def parse(self, buffer: bytes) -> tuple[Block | bytes, int] | None:
        if buffer[0] in (self._link.sequence, self._link.previous):
            return frames.parse_block(buffer)
        # Any other block is recognised only when whole: waiting for it would hold up an ACK.
        with suppress(NotAFrameError, BadFrameError):
            # A zero ahead of our own "no card" would also make a valid block.
            if (stray := frames.parse_block(buffer)) and stray[0].code != self._link.sequence:
                return stray
        if buffer[:1] in (STX, ACK, NAK):
            return buffer[:1], 1
        raise NotAFrameError

    def feed(self, data: bytes) -> Step[T]:
        step = super().feed(data)
        if step is None and self._ack_waiting and self._result_is_coming():
            self._ack_waiting = False  # that STX was noise ahead of the result: do not talk over it
            return self._await_result(b"")
        return step

    def on_frame(self, frame: Block | bytes) -> Step[T]:
        if isinstance(frame, Block):
            return self._on_block(frame)
        if frame == ACK and self._offered and not self._invited:
            self._invited, self._echo = True, b""
            return self._hand_over()
        if frame == STX and self._handed_over and self._acks < _MOST_ACKS:
            return None if self._result_is_coming() else self._acknowledge()
        if frame == NAK and not self._invited:
            self._naks += 1  # the offer is repeated when its wait ends, in case an ACK follows
        elif frame == self._echo:
            self._echo = b""
        else:
            # This includes the offer of a result that nobody awaits, which lapses by itself.
            self.discarded.noise_bytes += 1
        return None

    def expired(self) -> Step[T]:
        if not self._invited:
            self._link.was_deaf = True
            if self._offers < _MOST_OFFERS:
                self._offers, self._echo = self._offers + 1, STX
                return _OFFER
            self.discarded.bad_frames += self._naks
        return None

    def _begin(self, plan: list[RhCommand[Any]]) -> Send:
        self._plan, self._configures = plan, plan[0] is commands.CONFIG
        return self._offer_next()

    def _offer_next(self) -> Send:
        self._link.advance()
        step = self._step = self._plan.pop(0)
        data = self.arguments if step is self.operation else b""
        self._command = Block(self._link.sequence, step.code[0], data)
        self._offers, self._acks, self._naks = 1, 0, 0
        self._offered = self._invited = self._handed_over = self._ack_waiting = False
        self._echo = STX
        return _OFFER

    def _hand_over(self) -> Send:
        return Send(frames.encode_block(*self._command), 1, self._step.device_time)

    def _acknowledge(self) -> Send:
        self._acks += 1
        self._ack_waiting, self._echo = True, ACK
        return self._await_result(ACK)

    def _await_result(self, data: bytes) -> Send:
        # The command's whole time again: if that STX was noise, the true one is still to come.
        command = self._step
        return Send(data, command.reply_size + frames.OVERHEAD, command.device_time, bare=True)

    def _result_is_coming(self) -> bool:
        return self._acks > 0 and self.mid_frame

    def _on_block(self, block: Block) -> Step[T]:
        if block == self._command:
            return None  # its echo, which the line's filter had not learnt to expect
        if block.sequence != self._command.sequence or not self._acks:
            return self.stray()
        self._result = block
        self._link.answered(self._step, block.code)
        if self._step is commands.CHECK_WRITE:
            if block.code == CheckStatus.MIS_CHK_COMPERR:
                mismatch: Done[Any] = Done(False)
                return mismatch
            if block.code == CheckStatus.MIS_CHK_FAILED:
                raise CheckStatus.error_for(block.code)
        if block.code:
            refusal = Status.error_for(block.code)
            if self._configures or not self._link.may_mend(self.operation, refusal):
                raise refusal
            return self._begin(self._link.plan(self.operation, refused=True))
        return self._offer_next() if self._plan else self.decoded(block.data)


class Ping(Handshake[None]):
    """STX and ACK with no command after them: proof of life from a reader that is to stay idle."""

    def __init__(self, link: Link) -> None:
        nothing = RhCommand(
            name="handshake", repeat=Repeat.SAFE, code=b"\0", decode=fields.nothing, device_time=0
        )
        super().__init__(nothing, b"", link)

    def request(self) -> Send:
        return self._begin([self.operation])

    def expired(self) -> Step[None]:
        return Done(None) if self._invited else super().expired()

    def _hand_over(self) -> Send:
        return Send(b"", 0, frames.TURN_TIME, fixed_wait=True)
