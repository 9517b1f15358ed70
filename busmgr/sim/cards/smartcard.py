"""A card and a phone that speak APDUs, and the small application that they run."""

from collections.abc import Callable
from random import Random

from busmgr.cards import Uid
from busmgr.cards.uid import cascade_parts
from busmgr.sim.cards.base import Failure, State, TypeACard

Application = Callable[[bytes], bytes]
"""Answers a command APDU with a response APDU. If it has a `reset()`, deselection calls that."""

_SELECT, _READ_BINARY, _UPDATE_BINARY = 0xA4, 0xB0, 0xD6
_OK = b"\x90\x00"
_WRONG_LENGTH = b"\x67\x00"
_NOTHING_SELECTED = b"\x69\x86"
_NOT_FOUND = b"\x6a\x82"
_BAD_OFFSET = b"\x6b\x00"
_BAD_INSTRUCTION = b"\x6d\x00"


class FileApplication:
    """SELECT by `aid`, then READ BINARY and UPDATE BINARY on `contents`."""

    def __init__(self, aid: bytes = b"\xf0\x01\x02\x03\x04", size: int = 256) -> None:
        self.aid = aid
        self.contents = bytearray(size)
        self._selected = False

    def reset(self) -> None:
        self._selected = False

    def __call__(self, apdu: bytes) -> bytes:
        if len(apdu) < 5:
            return _WRONG_LENGTH
        instruction, offset, size = apdu[1], int.from_bytes(apdu[2:4]), apdu[4]
        data = apdu[5 : 5 + size]
        if instruction not in (_SELECT, _READ_BINARY, _UPDATE_BINARY):
            return _BAD_INSTRUCTION
        if instruction != _READ_BINARY and len(data) != size:
            return _WRONG_LENGTH
        if instruction == _SELECT:
            self._selected = data == self.aid
            return _OK if self._selected else _NOT_FOUND
        if not self._selected:
            return _NOTHING_SELECTED
        if offset + size > len(self.contents):
            return _BAD_OFFSET
        if instruction == _READ_BINARY:
            return bytes(self.contents[offset : offset + (size or 256)]) + _OK
        self.contents[offset : offset + size] = data
        return _OK


def reset_application(application: Application) -> None:
    if reset := getattr(application, "reset", None):
        reset()


class SmartCard(TypeACard):
    """An ISO 14443-4 type A card: a ProX with a 4-byte UID, or DESFire-like with a 7-byte one."""

    def __init__(
        self,
        uid: bytes | str,
        application: Application | None = None,
        *,
        ats: bytes = b"\x06\x75\x77\x81\x02\x80",
    ) -> None:
        super().__init__(uid, atqa=0x0304, sak=0x20)
        self.application = application or FileApplication()
        self.ats = ats
        self._speaks_apdus = False

    def drop_out(self) -> None:
        super().drop_out()
        self._speaks_apdus = False
        reset_application(self.application)

    def answer_to_select(self) -> bytes:
        """RATS: a selected card gives its ATS, and from then on takes APDUs."""
        if self.state is not State.ACTIVE or self._speaks_apdus:
            raise self.refuse(Failure.SILENT)
        self._speaks_apdus = True
        return self.ats

    def exchange(self, apdu: bytes) -> bytes:
        if not self._speaks_apdus:
            raise self.refuse(Failure.SILENT)
        return self.application(apdu)


class Phone(SmartCard):
    """A phone, which makes up a new 4-byte UID each time that a field wakes it."""

    def __init__(self, application: Application | None = None, *, seed: int = 0) -> None:
        super().__init__(b"\x08\0\0\0", application)
        self.atqa = 0x0004
        self._random = Random(seed)
        self.reset()

    def reset(self) -> None:
        self.uid = Uid(b"\x08" + self._random.randbytes(3))
        self._parts = cascade_parts(self.uid)
        super().reset()
