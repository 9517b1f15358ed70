"""Switching one output, on a reader that can only set all eight at once."""

from dataclasses import dataclass

from busmgr.bus import Done
from busmgr.readers.rfid_m1 import commands
from busmgr.readers.rfid_m1.exchange import M1Exchange
from busmgr.readers.rfid_m1.link import Link


@dataclass(slots=True)
class Outputs:
    """The bits whose last request was "on", and was confirmed.

    GetPort is no substitute. It shows inputs, and writing those back could open a door.
    """

    levels: int = 0


class SetPort(M1Exchange[None]):
    """Sets the bits of a mask. The others are filled in as each attempt goes out, never sooner."""

    def __init__(self, arguments: bytes, address: int, link: Link, outputs: Outputs) -> None:
        super().__init__(commands.SET_PORT, arguments, address, link)
        self._outputs = outputs

    def payload(self) -> bytes:
        mask, wanted = self.arguments
        self._outputs.levels &= wanted | ~mask
        return bytes([self._outputs.levels | wanted])

    def decoded(self, data: bytes) -> Done[None] | None:
        if done := super().decoded(data):
            self._outputs.levels |= self.arguments[1]
        return done
