"""What a handle has learnt about its reader, and so how to address it and read its replies."""

import struct
from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeVar

from busmgr.bus import Discarded, Done, Send
from busmgr.errors import ReaderError
from busmgr.readers.acg import commands, frames
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.frames import Reply
from busmgr.readers.acg.registers import Configuration
from busmgr.readers.acg.status import DesfireStatus, Status
from busmgr.readers.acg.tags import TagFormat
from busmgr.readers.framing import Deframer

T = TypeVar("T")
Answer = Done[T] | ReaderError

_WITHOUT_A_CARD = b"?CFR"


class Sharing(IntEnum):
    """Who else a reply could have come from."""

    ALONE = 0
    SHARED = 1
    OWED_A_REPLY = 2
    """A reply went missing on this shared line a moment ago, and may yet come."""


class Link:
    def __init__(
        self, station: int | None, sharing: Callable[[], Sharing] = lambda: Sharing.ALONE
    ) -> None:
        self.station = station
        """None in ASCII mode."""
        self.sharing = sharing
        self.frame_version = 1
        self.frame_version_in_doubt = False
        """Set when a reply makes no sense, until the version has been asked for again."""
        self.ignores_stop = False
        """Whether this reader leaves `.` unanswered when it has nothing to stop."""
        self.selections = 0
        """How many requests have been able to reset a card, or select another."""
        self.configure(Configuration())

    @property
    def is_ascii(self) -> bool:
        return self.station is None

    @property
    def marks_errors(self) -> bool:
        """Whether an error letter always differs from a byte of data."""
        return self.is_ascii or self.frame_version == 2

    def configure(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.tag_format = TagFormat.under(configuration)

    def deframer(self, discarded: Discarded) -> Deframer[bytes]:
        if self.is_ascii:
            return Deframer(b"", frames.parse_line, discarded)
        return Deframer(frames.STX, frames.parse_reply, discarded)

    def request(self, command: AcgCommand[Any], arguments: bytes = b"") -> Send:
        time = command.device_time
        if command.field_resets:
            settings = self.configuration
            time += command.field_resets * settings.field_reset_time + settings.selection_time
        if self.station is None:
            # The start-up message has a full stop in it, which would pass for an echo.
            data, bare = command.ascii(arguments), command is commands.STOP_READING
            return Send(data, 2 * command.reply_size + 3, time, data == b"!", bare=bare)
        frame = frames.encode(self.station, command.binary(arguments))
        return Send(frame, command.reply_size + frames.OVERHEAD + 1, time)

    def on_the_wire(self, heard: bytes) -> bytes:
        return heard + b"\r\n" if self.is_ascii else frames.encode(frames.MASTER, heard)

    def read(self, heard: bytes) -> Reply | None:
        if self.is_ascii:
            return frames.read_line(heard)
        return frames.read_frame(heard, self.frame_version)

    def answer(self, command: AcgCommand[T], arguments: bytes, heard: bytes) -> Answer[T] | None:
        """What a line or a frame says in answer to this command, or None if it cannot be one."""
        if command is commands.GET_VERSION and not self.is_ascii:
            self.frame_version = frames.frame_version_of(heard) or self.frame_version
        # Get ID answers in version 1 whatever the reader is set to.
        old_style = command.code == commands.GET_ID.code and not self.is_ascii
        reply = frames.read_frame(heard, 1) if old_style else self.read(heard)
        if reply is None:
            return None
        if not reply.failed and (done := self._success(command, arguments, reply)):
            return done
        # Any refusal that Get Version hears is the late reply that it was sent to flush out.
        return None if command is commands.GET_VERSION else _refusal(command, reply)

    def _success(self, command: AcgCommand[T], arguments: bytes, reply: Reply) -> Done[T] | None:
        if reply.spelt and not command.spelt:
            return None
        if command.echoes and not reply.data.endswith(arguments[-command.echoes :]):
            return None
        try:
            if command.read_tag is not None:
                return Done(command.read_tag(self.tag_format, reply.data))
            return Done(command.decode(reply.data))
        except (ValueError, struct.error):
            return None


def _refusal(command: AcgCommand[Any], reply: Reply) -> ReaderError | None:
    if len(reply.data) != 1:
        return None
    code = reply.data[0]
    if code in frames.ERROR_LETTERS:
        if reply.failed is False or not (command.on_air or code in _WITHOUT_A_CARD):
            return None
        if command is commands.LOCK and code == Status.AUTHENTICATION:
            return ReaderError("the block is locked already", Status.AUTHENTICATION)
        return Status.error_for(code)
    if command.is_desfire and code and not (reply.spelt or reply.data.isalpha()):
        return DesfireStatus.error_for(code)
    return None
