"""Finding, renumbering and overhearing ACG Duals, in either mode."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from busmgr.bus import Done
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import frames, requests
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.dialogues import slot_time
from busmgr.readers.acg.handles.modes import AcgDual, AcgDualAscii
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.registers import Configuration
from busmgr.readers.acg.status import Status
from busmgr.readers.framing import NotAFrameError
from busmgr.readers.probe import Probe, SkimStep
from busmgr.readers.toolkit import Answer, Frame, Heard, PollCost, Toolkit, request_frame, sift

# With its factory settings, a select takes 38 ms and cycles the field for each of three tag types.
_EMPTY_SEARCH = 0.038 + 3 * Configuration().field_reset_time
# With `fast_poll` it tries one type, and the field is off for 5 ms and recovers for 5.
_FAST_SEARCH = 0.038 / 3 + 0.010
_ANSWERED_IN_PARTS = (c.LIST_TAGS.code, c.CONTINUOUS_READ.code, c.GET_ID.code)
# The replies that repeat a key, with and without the flags of frame version 2.
_KEY_SIZES = (6, 7, 16, 17)
_TEXT_LINE = re.compile(rb"([ -~]+)\r\n")
_REPLY_LINE = re.compile(rb"([0-9A-Z?][ -~]*|!)\r\n")
_FIRST_LETTERS = {code[:1] for code in requests.BY_CODE}
_ASCII_TRIES = 3
_BRIEF = 0.01
# STX, ACK and NAK: what an RHMMF1RW makes of a frame, which is no collision.
_HANDSHAKE = b"\x02\x06\x15"


class _AcgToolkit(Toolkit):
    poll_cost: ClassVar[PollCost]
    key_remarks: ClassVar = {"fast_poll": "far quicker, but type B and ST cards are not seen"}

    def poll_cost_with(self, keys: Mapping[str, object]) -> PollCost:
        cost = self.poll_cost
        return cost._replace(search_time=_FAST_SEARCH) if keys.get("fast_poll") else cost


class BinaryToolkit(_AcgToolkit):
    models = (AcgDual,)
    poll_cost = PollCost(size=12, search_time=_EMPTY_SEARCH)
    shared_line_keys: ClassVar = {"fast_poll": True}

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        if not buffer.startswith(frames.STX):
            raise NotAFrameError
        if (parsed := frames.parse(buffer)) is None:
            return None
        (station, data), size = parsed
        if station != frames.MASTER:
            return _request(requests.read_binary(data), data, station), size
        # Nothing marks a frame's version, so take the first in which it makes sense.
        flagged_error = len(data) == 2 and data[0] & frames.FAILED and data[1] in list(Status)
        links = [Link(frames.BROADCAST), Link(frames.BROADCAST)]
        links[not flagged_error].frame_version = 2
        return _reply(links, asked, data), size

    async def roll_call(self, probe: Probe) -> Heard:
        """Each station answers Get ID in a time slot of its own, so only twins collide."""
        wait = slot_time(frames.BROADCAST, probe.bus.baudrate) + probe.patience
        data = await probe.ask(frames.encode(frames.BROADCAST, c.GET_ID.code), wait)
        if not data.strip(_HANDSHAKE):
            return Heard(complete=True)
        heard = sift(data, frames.STX, frames.parse_reply, _station)
        return replace(heard, complete=not heard.garbled)

    def quick_roll_call(self, baudrate: int) -> list[SkimStep]:
        get_id = frames.encode(frames.BROADCAST, c.GET_ID.code)
        return [
            SkimStep(self.greeting(frames.BROADCAST)),
            SkimStep(get_id, slot_time(frames.BROADCAST, baudrate)),
        ]

    def greeting(self, address: int) -> bytes:
        return frames.encode(address, c.GET_VERSION.code)

    def answers_in(self, data: bytes) -> Heard:
        return sift(data, frames.STX, frames.parse_reply, _version)


class AsciiToolkit(_AcgToolkit):
    models = (AcgDualAscii,)
    poll_cost = PollCost(size=4, search_time=_EMPTY_SEARCH)
    checksum_from_end = None
    obeys_noise = True
    addressed_as = AcgDual.model

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        if line := _REPLY_LINE.match(buffer):
            return _reply([Link(None)], asked, line[1]), line.end()
        if buffer[:1] not in _FIRST_LETTERS:
            raise NotAFrameError
        if (parsed := requests.parse_ascii(buffer)) is None:
            return None
        if parsed[0].command is None:
            raise NotAFrameError
        return _request(parsed[0], b"", None), parsed[1]

    async def roll_call(self, probe: Probe) -> Heard:
        """Only whole one-letter commands. A continuous read is stopped, and then started again."""
        state = b""
        # A slow reader's answer is still heard in the last wait, so only that one is long.
        for command, wait in (
            (c.TEST_READING, _BRIEF),
            (c.STOP_READING, _BRIEF),
            (c.GET_VERSION, None),
        ):
            if state := await probe.ask(command.code, wait, until=_has_line, linger=False):
                break
        else:
            return Heard(complete=True)
        idle = bool({b"F", b"?"}.intersection(_TEXT_LINE.findall(state)))
        heard, garbled = state, 0
        for _ in range(_ASCII_TRIES):
            heard += await probe.ask(c.STOP_READING.code, until=_has_stopped)
            heard += (said := await probe.ask(c.GET_VERSION.code, until=_has_version))
            garbled += Heard(junk=len(said.strip(b"\x00\xff"))).garbled
            if _has_version(said) or not (garbled or _has_line(heard)):
                break
        version = _version_in(heard)
        spoke = version or len(_TEXT_LINE.findall(heard)) >= _ASCII_TRIES
        if spoke and await _answers_again(probe):
            if not idle:
                await probe.ask(c.CONTINUOUS_READ.code, until=bool, linger=False)
            return Heard([Answer(None, version)], unaddressed=True)
        # What answers a letter with gibberish, and is otherwise quiet, is several of them.
        if garbled == _ASCII_TRIES and not await probe.ask(b""):
            return Heard(junk=len(heard), unaddressed=True)
        return Heard(complete=True)

    async def set_address(
        self, reader: AcgDualAscii, address: int, serial_number: bytes | None
    ) -> None:
        (await reader.use_binary_mode(address)).detach()


async def _answers_again(probe: Probe) -> bool:
    """Text that comes only once, such as a gateway's late banner, is no reader."""
    await probe.ask(b"")
    for _ in range(_ASCII_TRIES):
        if _has_line(await probe.ask(c.GET_VERSION.code, until=_has_line)):
            return True
    return False


def _station(data: bytes) -> Answer | None:
    return Answer(data[0]) if len(data) == 1 and data[0] in AcgDual.addresses else None


def _version(data: bytes) -> Answer | None:
    if (frame_version := frames.frame_version_of(data)) is None:
        return None
    return Answer(None, fields.text(data[frame_version - 1 :]))


def _has_line(heard: bytes) -> bool:
    return _TEXT_LINE.search(heard) is not None


def _has_stopped(heard: bytes) -> bool:
    return heard.endswith((b"S\r\n", b"?\r\n"))


def _has_version(heard: bytes) -> bool:
    return _version_in(heard) is not None


def _version_in(heard: bytes) -> str | None:
    # An adapter may hold an earlier letter's echo back until there is a reply to go with it.
    lines = (line.lstrip(b"!.v") for line in _TEXT_LINE.findall(heard))
    return next((fields.text(line) for line in lines if frames.is_version(line)), None)


def _request(request: requests.Request, data: bytes, station: int | None) -> Frame:
    command = request.command
    if command is None:
        return request_frame(None, data[:1], data[1:], station)
    frame = request_frame(command, command.code, request.arguments, station)
    return replace(frame, answered_in_parts=command.code in _ANSWERED_IN_PARTS)


def _reply(links: list[Link], asked: Frame | None, heard: bytes) -> Frame:
    command, arguments = (asked.command, asked.data) if asked else (None, b"")
    if frames.frame_version_of(heard) and command is not c.RESET:
        command = c.GET_VERSION
    data = frames.read_line(heard).data if links[0].is_ascii else heard
    if isinstance(command, AcgCommand):
        frame = Frame("reply", command.name, data, secret=command.secret, command=command)
        for link in links:
            if isinstance(answer := link.answer(command, arguments, heard), Done):
                return replace(frame, value=answer.value)
            if answer is not None:
                return replace(frame, refusal=str(answer))
        if command.read_tag is not None and len(data) not in _KEY_SIZES:
            return frame  # a count of tags, or a UID in a format that the capture does not reveal
    letter = heard[-1] if len(heard) <= 2 - links[0].is_ascii else None
    refusal = str(Status.error_for(letter)) if letter and letter in list(Status) else None
    return Frame("reply", command.name if command else None, data, refusal=refusal)
