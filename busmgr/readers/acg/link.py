"""What a handle has learnt about its reader, and so how to address it and read its replies."""

import math
import struct
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, TypeVar

from busmgr.bus import Discarded, Done, Send
from busmgr.errors import ReaderError
from busmgr.readers.acg import commands, frames
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.frames import Reply
from busmgr.readers.acg.registers import SELECTION_UNIT, Configuration, Register
from busmgr.readers.acg.sender import Doubts, Identity
from busmgr.readers.acg.status import DesfireStatus, Status
from busmgr.readers.acg.tags import TagFormat
from busmgr.readers.framing import Deframer

T = TypeVar("T")
Answer = Done[T] | ReaderError

_WITHOUT_A_CARD = b"?CFR"


class Selection(Enum):
    """Whose choice the selected card is."""

    NONE = auto()
    OURS = auto()
    LOST = auto()
    """A restart has turned on continuous read since, which selects whatever card it finds."""


class Link:
    def __init__(
        self,
        station: int | None,
        clock: Callable[[], float] = lambda: 0.0,
        expects_strays: Callable[[], bool] = lambda: False,
    ) -> None:
        self.station = station
        """None in ASCII mode."""
        self.clock = clock
        self.expects_strays = expects_strays
        """Whether another reader's reply is likely just now."""
        self.ahead_of_select: Callable[[], Iterable[tuple[AcgCommand[None], bytes]]] = tuple
        """What to send first, asked as a select with a short wait reaches the wire."""
        self.identity: Identity | None = None
        self.doubts = Doubts(clock)
        self.frame_version = 1
        self.frame_version_in_doubt = False
        """Set when a reply makes no sense, until the version has been asked for again."""
        self.ignores_stop = False
        """Whether this reader leaves `.` unanswered when it has nothing to stop."""
        self.shows_idle = False
        """Whether it has been seen to answer a needless `.` with anything but `S`."""
        self.selection = Selection.NONE
        self.selections = 0
        """How many requests have been able to reset a card, or select another."""
        self.select_time = 0.0
        """How long the latest select took to be answered."""
        self.round_trip = math.inf
        """The least that any request has taken."""
        self.possible: tuple[Configuration, ...] = (Configuration(),)
        """What may be in force in place of `configuration`, so that waits must allow for it."""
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

    def note_restart(self) -> None:
        if self.selection is Selection.OURS:
            self.selection = Selection.LOST

    def deframer(self, discarded: Discarded) -> Deframer[bytes]:
        if self.is_ascii:
            return Deframer(b"", frames.parse_line, discarded)
        return Deframer(frames.STX, frames.parse_reply, discarded)

    def longest_search(self, field_resets: int = 3) -> float:
        """What the settings can add to a search."""
        return max(
            field_resets * settings.field_reset_time + settings.selection_time
            for settings in (self.configuration, *self.possible)
        )

    def request(self, command: AcgCommand[Any], arguments: bytes = b"") -> Send:
        time = command.device_time
        if command.field_resets:
            time += self.longest_search(command.field_resets)
        elif command.waits_for_card:
            time += SELECTION_UNIT * max(
                settings[Register.SELECTION_TIMEOUT_A]
                for settings in (self.configuration, *self.possible)
            )
        if self.station is None:
            # The start-up message has a full stop in it, which would pass for an echo.
            data, bare = command.ascii(arguments), command is commands.STOP_READING
            return Send(data, 2 * command.reply_size + 3, time, data == b"!", bare=bare)
        frame = frames.encode(self.station_for(command), command.binary(arguments))
        size = command.reply_size + frames.OVERHEAD + 1
        return Send(frame, size, time, usual_time=command.usual_time)

    def station_for(self, command: AcgCommand[Any]) -> int:
        """Even a handle without an address checks a card with the one reader that it has met."""
        if self.identity is not None and command.names_station:
            return self.identity.station
        return self.station or frames.BROADCAST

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
