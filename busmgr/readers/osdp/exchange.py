"""Carrying one request over a link, after whatever that link must send first."""

import struct
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

from busmgr.bus import Done, Match, Send, Step
from busmgr.bus.exchange import Postponed
from busmgr.errors import BusmgrError, CorruptReplyError
from busmgr.readers.framing import FramedExchange
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.commands import Code, OsdpCommand
from busmgr.readers.osdp.frames import Frame
from busmgr.readers.osdp.link import Link, Request, Verdict
from busmgr.readers.osdp.status import Nak

T = TypeVar("T")

_NOTHING_TO_SEND = Send(b"", 0, 0, fixed_wait=True)


class OsdpExchange(FramedExchange[Frame, T]):
    """An attempt ends at the first reply that is believed, whichever command that answers.

    `operation` is the command on the wire, so that a trace names it and hides what it must.
    """

    operation: OsdpCommand[Any]
    match = Match.REQUEST
    start_byte = b""
    parse = staticmethod(frames.parse)

    def __init__(
        self, link: Link, command: OsdpCommand[T], arguments: bytes, clock: Callable[[], float]
    ) -> None:
        self.operation = command
        self.own = Request(command, arguments)
        self._link, self._clock = link, clock
        self._frame: Frame | None = None

    def request(self) -> Send:
        if self.own.command is c.POLL:
            self.own.outcome = None  # what another exchange heard for it has been reported
        return self._next()

    def on_frame(self, frame: Frame) -> Step[T]:
        if self.own.outcome is not None:
            return self.stray()
        if (verdict := self._link.receive(frame, self._clock())) is Verdict.STRAY:
            return self.stray()
        self._frame = frame
        if frame.code not in c.SHOWN:
            self.operation = _hidden(self.operation)
        if self.own.outcome is not None:
            return self._result(answered=True)
        if verdict is Verdict.BELIEVED:
            raise Postponed(0, answered=True)
        return self._next()

    def expired(self) -> Step[T]:
        return None if self.own.outcome is None else self._result(answered=False)

    @property
    def reply(self) -> bytes:
        """Without its mark, and its check made anew."""
        if (frame := self._frame) is None:
            return b""
        sign = (lambda _: frame.mac) if frame.mac else None
        parts = frame.address, frame.sequence, frame.code, frame.data, frame.block
        return frames.encode(*parts, sign=sign, crc=frame.crc)

    def _next(self) -> Send:
        self._frame = None
        if (sent := self._link.next_frame(self.own, self._clock())) is None:
            return _NOTHING_TO_SEND  # a keep-alive came between two attempts, and got the reply
        command = self.operation = sent.request.command
        return Send(sent.frame, command.reply_size + frames.OVERHEAD, command.device_time)

    def _result(self, answered: bool) -> Done[T]:
        own = self.own
        command, outcome = own.command, own.outcome
        assert outcome is not None
        if isinstance(outcome, BusmgrError):
            raise outcome
        if outcome.code == Code.NAK:
            own.outcome, own.sent = None, False  # not carried out, so a retry is a new command
            raise Nak.error_for(outcome.data[0] if outcome.data else 0)
        try:
            if outcome.code in command.replies or not command.replies:
                return Done(command.decode(outcome.data), answered)
        except (ValueError, struct.error):
            self.discarded.bad_frames += 1
        raise CorruptReplyError(f"the reply (code {outcome.code:02X}) does not fit the command")


@cache
def _hidden(command: OsdpCommand[Any]) -> OsdpCommand[Any]:
    return replace(command, secret=True)
