"""A reader's end of the link: sequence numbers, repeats and the secure channel."""

import hmac
import math
import secrets
from collections.abc import Callable

from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.commands import ACK, Code, Reply
from busmgr.readers.osdp.frames import Frame
from busmgr.readers.osdp.keys import DEFAULT_KEY, ChannelKey, OutgoingKey
from busmgr.readers.osdp.link import READER_FORGETS_AFTER
from busmgr.readers.osdp.secure import NONCE_SIZE, Session
from busmgr.readers.osdp.status import Nak
from busmgr.sim.readers.osdp.quirks import Quirk

_STATUS_QUERIES = (c.LSTAT, c.ISTAT, c.OSTAT, c.RSTAT)


def nak(reason: int) -> Reply:
    return Reply(Code.NAK, bytes([reason]))


class ReaderLink:
    """With a key, it answers only ID and CAP outside a session."""

    def __init__(
        self,
        key: ChannelKey | None,
        install_mode: bool,
        quirks: Quirk,
        obey: Callable[[int, bytes], Reply],
    ) -> None:
        self.key, self.install_mode = key, install_mode
        self.handshakes = 0
        """How many challenges it has answered."""
        self._quirks, self._obey = quirks, obey
        self.forget()

    def forget(self) -> None:
        """As at power-up."""
        self.session: Session | None = None
        self._handshake: tuple[Session, bytes] | None = None
        self._sequence: int | None = None
        self._last_answer = b""
        self._heard_at = math.inf

    def answer(self, frame: Frame, now: float) -> bytes:
        """The reply, without a mark."""
        if frame.sequence == 0 or now > self._heard_at + READER_FORGETS_AFTER:
            self.forget()
        self._heard_at = now
        if frame.sequence == self._sequence:
            return self._last_answer
        if frame.sequence not in (0, None if self._sequence is None else self._sequence % 3 + 1):
            self.forget()
            return self.plain(frame._replace(sequence=0), nak(Nak.SEQUENCE))
        self._sequence, self._last_answer = frame.sequence, self._answer_anew(frame)
        return self._last_answer

    def busy(self, frame: Frame, now: float) -> bytes:
        """BUSY, which moves neither the count nor the chain."""
        self._heard_at = now
        return self.plain(frame._replace(sequence=0), Reply(Code.BUSY, b""))

    def plain(self, frame: Frame, reply: Reply, block: bytes = b"") -> bytes:
        """A reply to this frame that has no MAC."""
        address, crc = frame.address | frames.FROM_READER, self._uses_crc(frame)
        return frames.encode(address, frame.sequence, reply.code, reply.data, block, crc=crc)

    def _answer_anew(self, frame: Frame) -> bytes:
        command = c.BY_CODE.get(frame.code)
        if command is c.CHLNG:
            return self._challenged(frame)
        if command is c.SCRYPT:
            return self._finish_handshake(frame)
        session, self.session = self.session, None
        if session is not None and (data := session.unseal(frame)) is not None:
            self.session = session
            return self._answer_in_session(session, frame, data)
        is_open = command in (c.ID, c.CAP) or (self.key is None and command is not c.KEYSET)
        if frame.block or not is_open:
            return self.plain(frame, nak(Nak.SESSION_REQUIRED))
        return self.plain(frame, self._obey(frame.code, frame.data))

    def _challenged(self, frame: Frame) -> bytes:
        self.session = self._handshake = None
        if Quirk.REFUSES_CHALLENGE in self._quirks:
            return self.plain(frame, nak(Nak.SESSION_REQUIRED))
        own_key = frame.block[1:] != b"\0"
        key = self.key if own_key or not self.install_mode else DEFAULT_KEY
        if key is None or len(frame.data) != NONCE_SIZE:
            return self.plain(frame, nak(Nak.SECURITY_REFUSED))
        session, nonce = self._handshake = Session(key, frame.data), secrets.token_bytes(NONCE_SIZE)
        self.handshakes += 1
        block = bytes([frames.READER_PROOF, own_key != (Quirk.WRONG_KEY_FLAG in self._quirks)])
        data = bytes(8) + nonce + session.reader_proof(nonce)
        return self.plain(frame, Reply(Code.CCRYPT, data), block)

    def _finish_handshake(self, frame: Frame) -> bytes:
        handshake, self._handshake = self._handshake, None
        if handshake is not None:
            session, nonce = handshake
            if hmac.compare_digest(frame.data, session.panel_proof(nonce)):
                self.session, first_mac = session, session.start_chain(frame.data)
                return self.plain(frame, Reply(Code.RMAC_I, first_mac), b"%c\1" % frames.FIRST_MAC)
        return self.plain(frame, nak(Nak.SECURITY_REFUSED))

    def _answer_in_session(self, session: Session, frame: Frame, data: bytes) -> bytes:
        command, quirks = c.BY_CODE.get(frame.code), self._quirks
        if command is not c.KEYSET:
            reply = self._obey(frame.code, data)
        elif frame.is_encrypted and data[:2] == b"\x01\x10" and len(data) == 18:
            self.key, self.install_mode, self.session = OutgoingKey(data[2:]), False, None
            reply = ACK
            if Quirk.PLAIN_KEYSET_ACK in quirks:
                return self.plain(frame, reply)
        else:
            reply = nak(Nak.BAD_RECORD)
        block_type, claims = frames.REPLY_MAC, None
        if Quirk.READABLE_STATUS in quirks and command in _STATUS_QUERIES:
            block_type = frames.COMMAND_MAC
        elif reply.data or Quirk.PADDED_EMPTY in quirks:
            block_type = frames.REPLY_ENCRYPTED
        elif Quirk.EMPTY_ENCRYPTED in quirks:
            claims = bytes([frames.REPLY_ENCRYPTED])
        heading = frame.address | frames.FROM_READER, frame.sequence, reply.code
        if claims:
            return frames.encode(
                *heading, b"", claims, sign=session.sign, crc=self._uses_crc(frame)
            )
        return session.seal(*heading, reply.data, block_type, self._uses_crc(frame))

    def _uses_crc(self, frame: Frame) -> bool:
        return frame.crc and Quirk.CHECKSUM not in self._quirks
