"""Finding, renumbering and overhearing OSDP readers."""

import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar

from busmgr.bus import Bus
from busmgr.readers.handle import Reader
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.commands import Code
from busmgr.readers.osdp.handle import Osdp
from busmgr.readers.osdp.results import Identity
from busmgr.readers.osdp.status import Nak
from busmgr.readers.probe import Probe, SkimStep
from busmgr.readers.toolkit import Answer, Frame, Heard, PollCost, Toolkit, request_frame, sift

_NAMES = {code.value: code.name for code in Code}
_DECODERS = {
    command.replies[0]: command.decode for command in c.BY_CODE.values() if command.replies
}


class OsdpToolkit(Toolkit):
    models = (Osdp,)
    poll_cost = PollCost(size=2 * frames.OVERHEAD)
    extra_patience = 0.1
    mixes = False
    checksum_from_end = 1
    shortest_secret = 1
    key_remarks: ClassVar[Mapping[str, str]] = {"key_file": "make it with busmgr set-key"}

    def __init__(self) -> None:
        self._was_silent = False

    def handle(
        self, model: type[Reader], bus: Bus, address: int | None, key_file: str | None = None
    ) -> Reader:
        return Osdp(bus, address, key_file=key_file, insecure=key_file is None)

    def config_keys(self, name: str) -> dict[str, object]:
        return {"key_file": f"{name}.key"}

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        if (parsed := frames.parse(buffer)) is None:
            return None
        frame, size = parsed
        if frame.address & frames.FROM_READER:
            return _reply(frame), size
        command, code = c.BY_CODE.get(frame.code), bytes([frame.code])
        request = request_frame(command, code, frame.data, frame.address)
        return replace(request, secret=request.secret or frame.is_encrypted), size

    def greeting(self, address: int) -> bytes:
        return frames.MARK + frames.encode(address, 0, c.ID.code[0], b"\0")

    def quick_roll_call(self, baudrate: int) -> Sequence[SkimStep]:
        return [SkimStep(self.greeting(frames.BROADCAST)), SkimStep(_poll(frames.BROADCAST))]

    def answers_in(self, data: bytes) -> Heard:
        return sift(data, b"", frames.parse, _answer)

    async def call(self, probe: Probe, address: int | None) -> Heard:
        """Some readers ignore ID until polled, so a silent call is followed by a poll."""
        address = frames.BROADCAST if address is None else address
        wait = probe.patience + self.extra_patience
        if self._was_silent:
            self._was_silent = False
            if not await probe.ask(_poll(address), wait, until=self.is_answered):
                return Heard()
        data = await probe.ask(self.greeting(address), wait, until=self.is_answered)
        self._was_silent = not data
        return self.answers_in(data)

    async def ask_serial_number(self, probe: Probe, address: int) -> Heard:
        return await self.call(probe, address)


def _poll(address: int) -> bytes:
    return frames.MARK + frames.encode(address, 0, c.POLL.code[0])


def _answer(frame: frames.Frame) -> Answer | None:
    if not frame.address & frames.FROM_READER:
        return None
    sender = frame.address ^ frames.FROM_READER
    address = None if sender == frames.BROADCAST else sender
    if frame.code == Code.PDID:
        with suppress(struct.error):
            identity = Identity.decode(frame.data)
            return Answer(address, str(identity), identity.serial_number.to_bytes(4))
    return Answer(address)


def _reply(frame: frames.Frame) -> Frame:
    """A reply names itself, so it needs no request to be understood."""
    code, data = frame.code, frame.data
    name = _NAMES.get(code, f"unknown reply {code:02X}")
    is_secret = frame.is_encrypted or code not in c.SHOWN
    refusal = value = None
    if code == Code.NAK:
        refusal = "refused" if is_secret or not data else str(Nak.error_for(data[0]))
    elif code == Code.BUSY:
        refusal = "busy"
    elif not is_secret and code in _DECODERS:
        with suppress(ValueError, struct.error):
            value = _DECODERS[code](data)
    address = frame.address ^ frames.FROM_READER
    return Frame("reply", name, data, address, is_secret, refusal=refusal, value=value)
