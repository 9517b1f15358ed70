"""Finding, renumbering and overhearing RFID-M1s."""

import re
from contextlib import suppress

from busmgr.readers import fields
from busmgr.readers.framing import BadFrameError, NotAFrameError
from busmgr.readers.probe import Probe, SkimStep
from busmgr.readers.rfid_m1 import commands as c
from busmgr.readers.rfid_m1 import frames, results
from busmgr.readers.rfid_m1.frames import Reply, Request
from busmgr.readers.rfid_m1.handle import RfidM1
from busmgr.readers.rfid_m1.link import Sequence
from busmgr.readers.rfid_m1.status import Status
from busmgr.readers.toolkit import (
    Answer,
    Frame,
    Heard,
    PollCost,
    Toolkit,
    reply_frame,
    request_frame,
    sift,
)

# An ACG whose ID equals the SEQ byte takes a request to address 3 for its own, and answers "?".
_ACG_REFUSAL = re.compile(rb"\x02\x00(?:\x01|\x02.)\?.\x03", re.DOTALL)


class M1Toolkit(Toolkit):
    models = (RfidM1,)
    poll_cost = PollCost(size=16)
    speed_needs_restart = True

    def __init__(self) -> None:
        self._sequence = Sequence()

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        if not buffer.startswith(frames.STX):
            raise NotAFrameError
        frame, size = _parse_either(buffer)
        if isinstance(frame, Request):
            known, code = c.BY_CODE.get(frame.command), bytes([frame.command])
            return request_frame(known, code, frame.data, frame.address), size
        command = asked.command if asked and asked.address in (0, frame.address) else None
        status, data = frame.status, frame.data
        if isinstance(command, c.M1Command) and command.selects and status in (0, c.MORE_LEVELS):
            return Frame("reply", command.name, data, frame.address, secret=False), size
        refusal = Status.error_for(status) if status else None
        return reply_frame(command, refusal, data, frame.address), size

    def quick_roll_call(self, baudrate: int) -> list[SkimStep]:
        return [SkimStep(self.greeting(0)) for _ in range(2)]

    def greeting(self, address: int) -> bytes:
        return self._request(c.GET_VERSION.code, address)

    def answers_in(self, data: bytes) -> Heard:
        return sift(_ACG_REFUSAL.sub(b"", data), frames.STX, frames.parse_reply, _version)

    async def ask_serial_number(self, probe: Probe, address: int) -> Heard:
        request = self._request(c.GET_SERIAL_NUMBER.code, address)
        data = await probe.ask(request, until=self.is_answered, linger=False)
        return sift(data, frames.STX, frames.parse_reply, _serial_number)

    def serial_number(self, text: str) -> bytes:
        return fields.hex_octets("the serial number", 8)(text)

    async def set_address(self, reader: RfidM1, address: int, serial_number: bytes | None) -> None:
        await reader.set_address(address, serial_number=serial_number)

    def _request(self, code: bytes, address: int) -> bytes:
        return frames.encode_request(self._sequence.advance(), address, code[0], 0, b"")


def _parse_either(buffer: bytes) -> tuple[Request | Reply, int]:
    """The two directions keep their length in different places, which tells them apart."""
    found: list[tuple[Request | Reply, int]] = []
    failure: Exception = NotAFrameError()
    for parse in frames.parse_request, frames.parse_reply:
        try:
            found += filter(None, [parse(buffer)])
        except BadFrameError as error:
            failure = error
        except NotAFrameError:
            continue
    if not found:
        raise failure
    return min(found, key=lambda parsed: parsed[1])


def _version(reply: Reply) -> Answer:
    # The reply to a broadcast may have 0 in its header, and the true address in its data.
    address = reply.address or next(iter(reply.data), 0) or None
    with suppress(ValueError):
        return Answer(address, results.version(reply.data))
    return Answer(address)


def _serial_number(reply: Reply) -> Answer:
    with suppress(ValueError):
        return Answer(reply.address, serial_number=results.identity(reply.data).serial_number)
    return Answer(reply.address)
