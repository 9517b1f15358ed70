"""Finding and overhearing CR500s and SL500s."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb import frames
from busmgr.readers.aabb.cr500 import Cr500
from busmgr.readers.aabb.frames import Reply, Request
from busmgr.readers.aabb.sl500 import Sl500
from busmgr.readers.aabb.status import Status
from busmgr.readers.framing import BadFrameError, NotAFrameError
from busmgr.readers.handle import Reader
from busmgr.readers.probe import Probe, SkimStep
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

# The IDs in the manuals' examples. SL500s seem to ship with the first.
_SEEN_IN_MANUALS = (0x1211, 0x5152, 0xFFBF, 0xBFBF)
# Nobody would choose both, so whatever answers to them answers to anything.
_DECOYS = (0x9D13, 0xE6C8)


class AabbToolkit(Toolkit):
    models = (Cr500, Sl500)
    poll_cost = PollCost(size=20)
    checksum_from_end = 1
    forgets_speed = (Sl500,)

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        reply = _reply_at(buffer)
        try:
            parsed = frames.parse_request(buffer)
        except BadFrameError:
            if reply is None:
                raise
            parsed = None  # only a failure's checksum can be right this way alone
        if parsed and not (reply and _is_reply(reply[0], asked, buffer[reply[1] :])):
            return _as_request(*parsed)
        return reply and _as_reply(*reply)

    def dissect_as(
        self, kind: Literal["request", "reply"], buffer: bytes, asked: Frame | None
    ) -> tuple[Frame, int] | None:
        if kind == "request":
            parsed = frames.parse_request(buffer)
            return parsed and _as_request(*parsed)
        reply = _reply_at(buffer)
        return _as_reply(*reply) if reply else self.dissect(buffer, asked)

    async def roll_call(self, probe: Probe) -> Heard:
        if promiscuous := await self._answer_to_anything(probe):
            return promiscuous
        answers: list[Answer] = []
        junk = 0
        for broadcast in Cr500.broadcast_addresses:
            heard = await self.call(probe, broadcast)
            if any(answer.address is None for answer in heard.answers):
                request = frames.encode_request(broadcast, c.GET_ADDRESS.code, b"")
                named = sift(await probe.ask(request), frames.START, frames.parse_reply, _address)
                heard = named if len(named.answers) >= len(heard.answers) else heard
            # Some firmware obeys both broadcast addresses, and must not be counted twice.
            known = {answer.address for answer in answers}
            answers += [answer for answer in heard.answers if answer.address not in known]
            junk += heard.junk
        return Heard(answers, junk)

    def quick_roll_call(self, baudrate: int) -> list[SkimStep]:
        return [SkimStep(self.greeting(address)) for address in Cr500.broadcast_addresses * 2]

    def greeting(self, address: int) -> bytes:
        return frames.encode_request(address, c.GET_MODEL.code, b"")

    def answers_in(self, data: bytes) -> Heard:
        return sift(data, frames.START, frames.parse_reply, _model)

    def likely_addresses(self) -> Sequence[int]:
        """All 65,534 would take about half an hour."""
        return [*range(1, 0x100), *range(0x1201, 0x1231), *_SEEN_IN_MANUALS]

    def model_of(self, version: str | None) -> type[Reader] | None:
        named = (model for model in self.models if model.model in (version or "").lower())
        return next(named, None)

    async def _answer_to_anything(self, probe: Probe) -> Heard | None:
        calls = []
        for decoy in _DECOYS:
            calls.append(heard := await self.call(probe, decoy))
            if not (heard.answers or heard.garbled):
                return None
        first, second = calls
        if first.answers == second.answers:
            return replace(second, unaddressed=True)
        # Such firmware may answer under whatever address it was asked by.
        answers = [replace(answer, address=None) for answer in second.answers or first.answers]
        return Heard(answers, unaddressed=True)


def _own(address: int) -> int | None:
    return address if address in c.ADDRESSES else None


def _model(reply: Reply) -> Answer | None:
    if reply.code != c.GET_MODEL.code:
        return None
    with suppress(ValueError):
        return Answer(_own(reply.address), fields.text(reply.data))
    return Answer(_own(reply.address))


def _address(reply: Reply) -> Answer | None:
    if reply.code != c.GET_ADDRESS.code or len(reply.data) != 2:
        return None
    return Answer(_own(c.GET_ADDRESS.decode(reply.data)))


def _as_request(request: Request, size: int) -> tuple[Frame, int]:
    address, code, data = request
    return request_frame(c.BY_CODE.get(code), code, data, address), size


def _as_reply(reply: Reply, size: int) -> tuple[Frame, int]:
    refusal = Status.error_for(reply.status) if reply.status else None
    return reply_frame(c.BY_CODE.get(reply.code), refusal, reply.data, reply.address), size


def _reply_at(buffer: bytes) -> tuple[Reply, int] | None:
    with suppress(NotAFrameError, BadFrameError):
        return frames.parse_reply(buffer)
    return None


def _fits(reply: Reply) -> bool:
    """Whether a reader could have sent this."""
    if reply.status:
        return not reply.data and reply.status in list(Status)
    with suppress(KeyError, ValueError, struct.error):
        c.BY_CODE[reply.code].decode(reply.data)
        return True
    return False


def _is_reply(reply: Reply, asked: Frame | None, rest: bytes) -> bool:
    """Nothing marks a frame's direction, so judge by its shape and its neighbours."""
    command = c.BY_CODE.get(reply.code)
    if asked and asked.command is command and asked.address in (0, 0xFFFF, reply.address):
        # A status that no manual lists is believed only if it cannot be the command's argument.
        return _fits(reply) or (len(asked.data) != 1 and not reply.data)
    if not _fits(reply):
        return False
    if reply.data or (command and not command.fields):
        return True
    # One byte: a status, or an argument that looks like one.
    following = _reply_at(rest)
    if following and following[0].code == reply.code and _fits(following[0]):
        return False
    return reply.address != 0 or command is c.REQUEST
