"""Finding and overhearing an RHMMF1RW."""

from contextlib import suppress

from busmgr.bus import timing
from busmgr.errors import LOST_REPLY, ReaderError
from busmgr.readers.framing import BadFrameError, NotAFrameError
from busmgr.readers.probe import Probe
from busmgr.readers.rhmmf1rw import commands as c
from busmgr.readers.rhmmf1rw import frames
from busmgr.readers.rhmmf1rw.exchange import Handshake, Link
from busmgr.readers.rhmmf1rw.handle import Rhmmf1rw
from busmgr.readers.rhmmf1rw.status import CheckStatus, Status
from busmgr.readers.toolkit import (
    Answer,
    Frame,
    Heard,
    PollCost,
    Toolkit,
    reply_frame,
    request_frame,
)

_CONTROLS = {frames.STX: "STX", frames.ACK: "ACK", frames.NAK: "NAK"}
_NAME = "RHMMF1RW"


class RhToolkit(Toolkit):
    models = (Rhmmf1rw,)
    poll_cost = PollCost(size=15, turns=3)

    def dissect(self, buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
        if control := _CONTROLS.get(buffer[:1]):
            with suppress(NotAFrameError, BadFrameError):  # or it is a block's sequence number
                if block := _block(buffer, asked):
                    return block
            return Frame("control", control), 1
        return _block(buffer, asked)

    async def roll_call(self, probe: Probe) -> Heard:
        for _ in range(2):
            if await self._acknowledges(probe):
                break
        else:
            return Heard(complete=True)
        # No Config first, as the handle would send: that resets the reader.
        reading = Handshake(c.READ_EEPROM, c.READ_EEPROM.encode((0, 16)), Link())
        version = _NAME
        try:
            with timing(retries=1):
                version += f" {(await probe.run(reading)).hex().upper()}"
        except ReaderError:
            pass
        except LOST_REPLY:
            # Until its Config, firmware may shake hands and do no more. Noise is not so regular.
            if not all([await self._acknowledges(probe) for _ in range(3)]):
                return Heard(complete=True)
        return Heard([Answer(None, version)], unaddressed=True)

    async def _acknowledges(self, probe: Probe) -> bool:
        """The wait is long enough for it to give up on the command that it then expects."""
        return (await probe.ask(frames.STX)).strip(b"\x00\xff\x02") == frames.ACK


def _block(buffer: bytes, asked: Frame | None) -> tuple[Frame, int] | None:
    if (parsed := frames.parse_block(buffer)) is None:
        return None
    (_, code, data), size = parsed
    if code not in list(Status) and (code in c.BY_CODE or asked is None):
        return request_frame(c.BY_CODE.get(code), bytes([code]), data), size
    command = asked.command if asked else None
    table = CheckStatus if command is c.CHECK_WRITE and code in list(CheckStatus) else Status
    return reply_frame(command, table.error_for(code) if code else None, data), size
