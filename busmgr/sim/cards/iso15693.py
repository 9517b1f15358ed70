"""ISO 15693 tags."""

from typing import Literal

from busmgr.readers import fields
from busmgr.sim.cards.base import CardError, Failure, SimCard

BLOCK_SIZE = 4


class Iso15693Tag(SimCard):
    """The UID has 8 bytes, lowest first, so a real one ends in E0.

    Tests may read and set `blocks`, `afi`, `dsfid` and `locked`.
    """

    family = "iso15693"

    def __init__(
        self, uid: bytes | str, *, block_count: int = 28, afi: int = 0, dsfid: int = 0
    ) -> None:
        super().__init__(fields.hex_octets("an ISO 15693 UID", 8)(uid))
        self.blocks = [bytes(BLOCK_SIZE)] * block_count
        self.afi = afi
        self.dsfid = dsfid
        self.ic_reference = 0x01
        self.locked: set[int | Literal["afi", "dsfid"]] = set()
        self.state: Literal["ready", "quiet", "selected"] = "ready"

    def reset(self) -> None:
        self.state = "ready"

    def hears(self, uid: bytes | None = None, selected_only: bool = False) -> bool:
        """Whether it obeys a command for one UID, for the selected tag, or for any."""
        if selected_only:
            return self.state == "selected"
        return self.state != "quiet" if uid is None else uid == self.uid

    def in_family(self, afi: int) -> bool:
        """A zero in either half of `afi` matches anything there."""
        return all(afi & half in (0, self.afi & half) for half in (0xF0, 0x0F))

    def select(self, uid: bytes) -> None:
        """Every tag hears a select: the one that is meant takes over from any other."""
        if uid == self.uid:
            self.state = "selected"
        elif self.state == "selected":
            self.state = "ready"

    def read(self, first: int, count: int, with_security: bool = False) -> bytes:
        return b"".join(
            (self.security(block, 1) if with_security else b"") + self.blocks[block]
            for block in self._span(first, count)
        )

    def security(self, first: int, count: int) -> bytes:
        return bytes(block in self.locked for block in self._span(first, count))

    def write(self, block: int, data: bytes) -> None:
        self._require_unlocked(block)
        if len(data) != BLOCK_SIZE:
            raise CardError(Failure.DENIED)
        self.blocks[block] = bytes(data)

    def write_register(self, register: Literal["afi", "dsfid"], value: int) -> None:
        self._require_unlocked(register)
        setattr(self, register, value)

    def lock(self, place: int | Literal["afi", "dsfid"]) -> None:
        self._require_unlocked(place)
        self.locked.add(place)

    def system_information(self) -> bytes:
        """As the standard lays it out: flags, the UID, then all four optional fields."""
        memory = len(self.blocks) - 1, BLOCK_SIZE - 1
        return b"\x0f" + self.uid + bytes([self.dsfid, self.afi, *memory, self.ic_reference])

    def _span(self, first: int, count: int) -> range:
        if count < 1 or first + count > len(self.blocks):
            raise CardError(Failure.DENIED)
        return range(first, first + count)

    def _require_unlocked(self, place: int | str) -> None:
        if place in self.locked or (isinstance(place, int) and place >= len(self.blocks)):
            raise CardError(Failure.DENIED)


class Srf55v(Iso15693Tag):
    """An Infineon my-d tag, whose memory can also be read as pages of two blocks."""

    def read_page(self, page: int) -> bytes:
        return self.read(2 * page, 2)
