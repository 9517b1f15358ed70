"""The link to one reader: sequence numbers, the outstanding frame, and the secure session.

It is handed the time, and does no I/O. It belongs to no caller: whichever exchange has the line
next first finishes what an earlier one left, so cancelling can break neither count nor chain.
"""

import hmac
import math
import secrets
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NoReturn

from busmgr.bus.exchange import Postponed
from busmgr.errors import BusmgrError, CorruptReplyError, LinkError, OutcomeUnknownError
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.commands import Code, OsdpCommand, Reply
from busmgr.readers.osdp.frames import Frame
from busmgr.readers.osdp.keys import ChannelKey
from busmgr.readers.osdp.results import Capabilities, Function
from busmgr.readers.osdp.secure import NONCE_SIZE, Session
from busmgr.readers.osdp.status import Nak

READER_FORGETS_AFTER = 8.0
LONGEST_BUSY = 5.0
_BUSY_PAUSE = 0.05
_MOST_RESENDS = 3
# A lost session is routine. This many in a row, with no command answered between, is not.
_MOST_RESTARTS = 4
_BETWEEN_RESTARTS = 0.25
_PAUSE_AFTER_FAILURE = 1.0
# Some readers ignore ID until they have been polled. That poll is plain, so it comes last.
_WAKE_EVERY = 3
_LONGEST_BACKLOG = 256
_BACKLOG_IN_ONE_TURN = 8

_HANDSHAKE = {c.CHLNG.name: frames.CHALLENGE, c.SCRYPT.name: frames.PANEL_PROOF}
_ENDS_THE_LINK = (Nak.SEQUENCE, Nak.SECURITY_REFUSED, Nak.SESSION_REQUIRED)
_NO_REPORT = (Code.ACK, Code.NAK, Code.PDID, Code.PDCAP)
_STATE_QUERIES: dict[Function, OsdpCommand[Any]] = {
    Function.INPUTS: c.ISTAT,
    Function.OUTPUTS: c.OSTAT,
    Function.HEADS: c.RSTAT,
}
_WRONG_KEY = "the reader's key is not this one; check key_file, or install it with busmgr set-key"
_NO_CHANNEL = (
    "the reader refuses the secure channel, so it has no key or no support for one; "
    "put it in install mode, and run busmgr set-key"
)
_NEEDS_KEY = "the reader talks only over the secure channel; give its key as key_file or --key-file"


@dataclass(slots=True, eq=False)
class Request:
    """One command on its way through the link."""

    command: OsdpCommand[Any]
    data: bytes = field(default=b"", repr=False)
    sent: bool = False
    outcome: Reply | BusmgrError | None = None


@dataclass(slots=True)
class Outstanding:
    """The frame that is sent, byte for byte, until it is answered or the link restarts."""

    request: Request
    sequence: int
    frame: bytes = field(repr=False)
    is_opening: bool
    resends: int = 0


class Verdict(Enum):
    STRAY = auto()
    UNPROVEN = auto()
    """The link has use for it, but it is no proof that the right reader is there."""
    BELIEVED = auto()


class Link:
    """With a key, only what is authentic is believed, and nothing a reader says changes that."""

    def __init__(
        self,
        address: int,
        key: ChannelKey | None,
        deliver: Callable[[Reply], None],
        warn: Callable[[str], None],
    ) -> None:
        """`deliver` gets each reply that is believed, but for a bare ACK, exactly once."""
        self.address = address
        self.key = key
        self.capabilities: Capabilities | None = None
        self._deliver, self._warn = deliver, warn
        self._outstanding: Outstanding | None = None
        self._greetings = self._restarts = 0
        self._paused_until = self._restarted_at = -math.inf
        self._busy_until = self._believed_at = math.inf
        self._backlog: deque[Reply] | None = None
        """After an outage, and until the reader has nothing left: what it has kept."""
        self.restart()

    @property
    def is_secure(self) -> bool:
        """Whether a handshake has succeeded, and its session is not known to have ended."""
        return self._session is not None

    def restart(self) -> None:
        """Begin again from sequence number 0."""
        if (lost := self._outstanding) is not None and not lost.request.command.idempotent:
            lost.request.outcome = OutcomeUnknownError(
                "the link restarted before the reply came, so it may or may not have been "
                "carried out; look before repeating it"
            )
        self._outstanding = None
        self._sequence = 0
        self._session: Session | None = None
        self._handshake: Session | None = None
        self._last_reply: Frame | None = None
        self._expires_at = math.inf
        # What the link sends of its own, ahead of any caller's command.
        self._opening = deque(_introductions())

    def read_state_again(self) -> None:
        """Ask for the tamper switch and the inputs before the next command."""
        if not self._opening:
            self._opening += self._state_queries()

    def withdraw(self, request: Request) -> None:
        """Its caller has been told that it failed, so it must not take effect later."""
        # An unanswered poll stays, since its reply may hold a card.
        sent = self._outstanding
        if sent is not None and sent.request is request and request.command is not c.POLL:
            self.restart()

    # Sending

    def next_frame(self, request: Request, now: float) -> Outstanding | None:
        """What goes out next on the way to this request's reply. None if it has its outcome."""
        if now > self._expires_at:
            self.restart()
        if request.outcome is not None:
            return None
        if now < self._paused_until - 1e-6:
            raise Postponed(self._paused_until - now)
        if self._sequence == 0:
            self._greetings += 1
            waking = self._greetings % _WAKE_EVERY == 0
            self._outstanding = self._build(Request(c.POLL) if waking else self._opening[0], True)
        elif self._outstanding is None:
            opening = self._opening
            self._outstanding = self._build(opening[0] if opening else request, bool(opening))
            self._expires_at = now + READER_FORGETS_AFTER
        return self._outstanding

    def _build(self, request: Request, is_opening: bool) -> Outstanding:
        request.sent = True
        code, data, sequence = request.command.code[0], request.data, self._sequence
        if self._session is not None:
            block_type = frames.COMMAND_ENCRYPTED if data else frames.COMMAND_MAC
            frame = self._session.seal(self.address, sequence, code, data, block_type)
        elif self.key is not None and (step := _HANDSHAKE.get(request.command.name)):
            block = bytes([step, not self.key.is_default])
            frame = frames.encode(self.address, sequence, code, data, block)
        else:
            assert self.key is None or is_opening
            frame = frames.encode(self.address, sequence, code, data)
        return Outstanding(request, sequence, frames.MARK + frame, is_opening)

    # Receiving

    def receive(self, frame: Frame, now: float) -> Verdict:
        """Raises `Postponed` while the reader is busy, and `LinkError` if it cannot be trusted."""
        sent = self._outstanding
        if sent is None or not self._may_answer(frame, sent):
            return Verdict.STRAY
        self._greetings = 0
        if frame.code == Code.BUSY:
            self._wait_while_busy(now)
        if self._session is not None:
            return self._receive_in_session(self._session, frame, sent, now)
        if frame.code == Code.NAK and not self._is_plain_refusal(frame, sent):
            return self._upset(frame, sent, now)
        if sent.request.command.name in _HANDSHAKE:
            return self._shake_hands(frame, sent, now)
        if frame.block and frame.code != Code.NAK:
            return Verdict.STRAY
        return self._accept(frame, frame.data, sent, now)

    def _may_answer(self, frame: Frame, sent: Outstanding) -> bool:
        sender = frame.address ^ frames.FROM_READER
        if sender != self.address and not (self.address == frames.BROADCAST and sender < 0x80):
            return False
        if frame.sequence == sent.sequence:
            return True
        # The last reply comes twice if its command went twice.
        return frame.code in (Code.BUSY, Code.NAK) and frame != self._last_reply

    def _is_plain_refusal(self, frame: Frame, sent: Outstanding) -> bool:
        """Whether a NAK outside a session is about its command, and leaves the link as it is."""
        reason = _reason(frame.data)
        if reason in (Nak.BAD_CHECK, Nak.SEQUENCE) or sent.request.command.name in _HANDSHAKE:
            return False
        return frame.sequence == sent.sequence if self.key else reason not in _ENDS_THE_LINK

    def _receive_in_session(
        self, session: Session, frame: Frame, sent: Outstanding, now: float
    ) -> Verdict:
        if (data := session.unseal(frame)) is not None:
            return self._accept(frame, data, sent, now)
        if frame.code == Code.NAK:
            return self._upset(frame, sent, now)
        if frame.mac:
            self._fail("a reply had a wrong MAC, so somebody may be tampering with the line", now)
        if sent.request.command is not c.KEYSET:
            return Verdict.STRAY
        self.restart()  # some readers drop the session first; only a handshake will tell
        return Verdict.UNPROVEN

    def _shake_hands(self, frame: Frame, sent: Outstanding, now: float) -> Verdict:
        request, session = sent.request, self._handshake
        assert session is not None
        if frame.code not in request.command.replies:
            return Verdict.STRAY
        if request.command is c.CHLNG:
            nonce, proof = frame.data[8:16], frame.data[16:]
            if len(frame.data) != 32 or not hmac.compare_digest(proof, session.reader_proof(nonce)):
                self._fail(_WRONG_KEY, now)
            self._opening.append(Request(c.SCRYPT, session.panel_proof(nonce)))
        elif hmac.compare_digest(frame.data, session.start_chain(request.data)):
            self._session = session
            self._opening += _introductions()  # what was said in plain may have been forged
        else:
            self._fail(_WRONG_KEY, now)
        self._move_on(frame, sent, now)
        return Verdict.UNPROVEN

    def _accept(self, frame: Frame, data: bytes, sent: Outstanding, now: float) -> Verdict:
        """A reply that is authentic, or else as good as one can be without a session."""
        self._move_on(frame, sent, now)
        command, code = sent.request.command, frame.code
        if sent.sequence == 0 and now > self._believed_at + READER_FORGETS_AFTER:
            self._backlog = self._backlog or deque(maxlen=_LONGEST_BACKLOG)
        if self.key is not None and self._session is None:
            if command is c.CAP:
                self._handshake = Session(self.key, secrets.token_bytes(NONCE_SIZE))
                self._opening.append(Request(c.CHLNG, self._handshake.panel_nonce))
            return Verdict.UNPROVEN
        if code in c.CREDENTIALS and self._session is not None and not frame.is_encrypted:
            self._warn("a card or a key came unencrypted, and was dropped")
            code, data = Code.ACK, b""
        reply = sent.request.outcome = c.ACK if code == Code.ACK else Reply(code, data)
        if code == Code.PDCAP:
            with suppress(struct.error):
                self.capabilities = Capabilities(data)
        if code == Code.NAK and _reason(data) in _ENDS_THE_LINK:
            self._set_back(_refusal(data), now)
            return Verdict.UNPROVEN
        if sent.is_opening:
            return self._go_on_opening(command, reply, now)
        self._restarts = 0
        return self._believe(reply, now)

    def _go_on_opening(self, command: OsdpCommand[Any], reply: Reply, now: float) -> Verdict:
        backlog = self._backlog
        if backlog is None:
            if command is c.CAP:
                self._opening += self._state_queries()
            verdict = self._believe(reply, now)
            # A reader that insists on a key answers these in plain, and then nothing else.
            return Verdict.UNPROVEN if self.key is None and command in (c.ID, c.CAP) else verdict
        # It is not online before it is rid of the old, so that all that follows is new.
        if reply.code == Code.PDCAP:
            self._deliver(reply)
        elif reply.code not in _NO_REPORT:
            backlog.append(replace(reply, is_old=True))
        if self._opening:
            return Verdict.UNPROVEN
        has_more = command is c.CAP or reply.code not in _NO_REPORT
        if has_more and len(backlog) < _LONGEST_BACKLOG:
            self._opening.append(Request(c.POLL))
            if (len(backlog) + 1) % _BACKLOG_IN_ONE_TURN == 0:
                raise Postponed(0)
            return Verdict.UNPROVEN
        self._backlog = None
        self._opening += self._state_queries()
        for each in backlog:
            self._deliver(each)
        return self._believe(c.ACK, now)

    def _believe(self, reply: Reply, now: float) -> Verdict:
        self._believed_at, self._busy_until = now, math.inf
        if reply.code != Code.ACK:
            self._deliver(reply)
        return Verdict.BELIEVED

    def _move_on(self, frame: Frame, sent: Outstanding, now: float) -> None:
        if self._opening and self._opening[0] is sent.request:
            self._opening.popleft()
        self._outstanding, self._last_reply = None, frame
        self._sequence = sent.sequence % 3 + 1
        self._expires_at = now + READER_FORGETS_AFTER

    def _state_queries(self) -> list[Request]:
        has = self.capabilities
        queries = [query for of, query in _STATE_QUERIES.items() if has is None or has.count(of)]
        return [Request(query) for query in (c.LSTAT, *queries)]

    # Trouble

    def _wait_while_busy(self, now: float) -> NoReturn:
        self._busy_until = min(self._busy_until, now + LONGEST_BUSY)
        if now >= self._busy_until:
            self._fail(f"the reader has been BUSY for {LONGEST_BUSY:g} seconds", now)
        raise Postponed(_BUSY_PAUSE)

    def _upset(self, frame: Frame, sent: Outstanding, now: float) -> Verdict:
        """A NAK that is about the link, or that anybody could have sent."""
        request, reason = sent.request, _reason(frame.data)
        why = f"the link keeps failing: {_refusal(frame.data)}"
        if reason == Nak.BAD_CHECK:
            sent.resends += 1
            if sent.resends <= _MOST_RESENDS:
                # A greeting is made anew each time, and so is counted as a restart.
                if sent.sequence != 0:
                    return Verdict.UNPROVEN
            elif not sent.is_opening:
                request.outcome = CorruptReplyError(f"{_refusal(frame.data)}, time after time")
        elif reason != Nak.SEQUENCE and request.command.name in _HANDSHAKE:
            why = _NO_CHANNEL if request.command is c.CHLNG else _WRONG_KEY
        elif reason != Nak.SEQUENCE and self.key is None:
            why = _NEEDS_KEY
        self._set_back(why, now)
        return Verdict.UNPROVEN

    def _set_back(self, why: str, now: float) -> None:
        self._restarts += 1
        if self._restarts >= _MOST_RESTARTS:
            self._fail(why, now)
        self.restart()
        self._paused_until = self._restarted_at = max(now, self._restarted_at + _BETWEEN_RESTARTS)

    def _fail(self, why: str, now: float) -> NoReturn:
        self.restart()
        self._paused_until, self._busy_until = now + _PAUSE_AFTER_FAILURE, math.inf
        raise LinkError(why)


def _introductions() -> list[Request]:
    return [Request(c.ID, b"\0"), Request(c.CAP, b"\0")]


def _reason(nak: bytes) -> int:
    return nak[0] if nak else 0


def _refusal(nak: bytes) -> str:
    return str(Nak.error_for(_reason(nak)))
