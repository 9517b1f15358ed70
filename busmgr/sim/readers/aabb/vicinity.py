"""The ISO 15693 commands of a simulated SL500."""

from collections.abc import Callable
from typing import Any

from busmgr.readers.aabb import Status
from busmgr.sim.cards.base import CardError, Failure
from busmgr.sim.cards.iso15693 import Iso15693Tag, Srf55v
from busmgr.sim.field import Field
from busmgr.sim.readers.aabb.base import Handler

_SELECTED, _ADDRESSED, _OPTION = 1, 2, 4
_AIR_INVENTORY, _AIR_SELECTED, _AIR_ADDRESSED, _AIR_OPTION = 0x04, 0x10, 0x20, 0x40
_AIR_ERROR, _NOT_SUPPORTED, _FAILED = 0x01, 0x01, 0x0F
_MOST_TAGS = 27


class Vicinity:
    def __init__(self, field: Field, whole_system_information: bool, most_blocks: int) -> None:
        self._most_blocks = most_blocks
        self._field = field
        self._whole_system_information = whole_system_information

    def command_table(self) -> dict[str, Handler]:
        absent, read, write = Status.REQUEST_FAILED, Status.READ_FAILED, Status.WRITE_FAILED
        tag, aimed = Iso15693Tag, self._aimed
        return {
            "00 10": Handler("", lambda: _listed(self._hearing()), absent),
            "01 10": Handler("", lambda: _listed([_only(self._hearing())]), absent),
            "02 10": Handler("8s", self._stay_quiet),
            "03 10": Handler("8s", self._select, absent),
            "04 10": aimed("", tag.reset, absent),
            "05 10": Handler("B8sBB", self._read, read),
            "06 10": aimed("B4s", tag.write, write),
            "07 10": aimed("B", tag.lock, write),
            "08 10": aimed("B", lambda it, afi: it.write_register("afi", afi), write),
            "09 10": aimed("", lambda it: it.lock("afi"), write),
            "0A 10": aimed("B", lambda it, dsfid: it.write_register("dsfid", dsfid), write),
            "0B 10": aimed("", lambda it: it.lock("dsfid"), write),
            "0C 10": aimed("", self._system_information, read),
            "0D 10": aimed("BB", self._security, read),
            "10 10": Handler("8sB", self._read_page, read),
            "14 10": Handler("B", self._list_infineon, absent),
            "01 06": Handler(None, self._transceive, absent),
        }

    def _aimed(self, layout: str, action: Callable[..., bytes | None], failure: Status) -> Handler:
        """A command that begins with a mode byte and a UID."""

        def obey(mode: int, uid: bytes, *values: Any) -> bytes | None:
            return action(self._target(mode, uid), *values)

        return Handler(f"B8s{layout}", obey, failure)

    def _hearing(self, uid: bytes | None = None, selected: bool = False) -> list[Iso15693Tag]:
        return [tag for tag in self._field.powered(Iso15693Tag) if tag.hears(uid, selected)]

    def _target(self, mode: int, uid: bytes) -> Iso15693Tag:
        return _only(self._hearing(uid if mode & _ADDRESSED else None, bool(mode & _SELECTED)))

    def _stay_quiet(self, uid: bytes) -> None:
        for tag in self._hearing(uid):  # tags never answer this, so it cannot fail
            tag.state = "quiet"

    def _select(self, uid: bytes) -> None:
        for tag in self._field.powered(Iso15693Tag):
            tag.select(uid)
        _only(self._hearing(uid))

    def _read(self, mode: int, uid: bytes, block: int, count: int) -> bytes:
        count = min(count, self._most_blocks)
        return self._target(mode, uid).read(block, count, bool(mode & _OPTION))

    def _security(self, tag: Iso15693Tag, block: int, count: int) -> bytes:
        return tag.security(block, min(count, self._most_blocks))

    def _system_information(self, tag: Iso15693Tag) -> bytes:
        whole = tag.system_information()
        return whole if self._whole_system_information else whole[1:11]

    def _read_page(self, uid: bytes, page: int) -> bytes:
        tag = _only(self._hearing(uid))
        if not isinstance(tag, Srf55v):
            raise CardError(Failure.SILENT)
        return tag.read_page(page)

    def _list_infineon(self, afi: int) -> bytes:
        return _listed([t for t in self._hearing() if isinstance(t, Srf55v) and t.in_family(afi)])

    def _transceive(self, frame: bytes) -> bytes:
        """The air protocol's inventory, read and write of one block, and system information."""
        flags, code, rest = frame[0], frame[1], frame[2:]
        if flags & _AIR_INVENTORY:
            return b"\0" + _listed([_only(self._hearing())])
        uid, rest = (rest[:8], rest[8:]) if flags & _AIR_ADDRESSED else (None, rest)
        tag = _only(self._hearing(uid, bool(flags & _AIR_SELECTED)))
        actions: dict[int, Callable[[], bytes | None]] = {
            0x20: lambda: tag.read(rest[0], 1, bool(flags & _AIR_OPTION)),
            0x21: lambda: tag.write(rest[0], rest[1:]),
            0x2B: tag.system_information,
        }
        if code not in actions:
            return bytes([_AIR_ERROR, _NOT_SUPPORTED])
        try:
            return b"\0" + (actions[code]() or b"")
        except CardError:
            return bytes([_AIR_ERROR, _FAILED])


def _only(tags: list[Iso15693Tag]) -> Iso15693Tag:
    """Two answers at once are as good as none."""
    if len(tags) != 1:
        raise CardError(Failure.SILENT)
    return tags[0]


def _listed(tags: list[Iso15693Tag]) -> bytes:
    if not tags:
        raise CardError(Failure.SILENT)
    return b"".join(bytes([tag.dsfid]) + tag.uid for tag in tags[:_MOST_TAGS])
