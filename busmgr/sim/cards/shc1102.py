"""The SHC1102, a small ISO 14443A memory card with a password."""

from busmgr.readers import fields
from busmgr.sim.cards.base import Failure, State, TypeACard

_UID_BLOCK, _PASSWORD_BLOCK = 1, 8


class Shc1102(TypeACard):
    """Sixteen blocks of four bytes, which tests may read and set as `blocks`.

    It takes its password straight after a request. Blocks 0 and 1 are read-only, and need none.
    """

    def __init__(self, uid: bytes | str, password: bytes | str = b"\xff" * 4) -> None:
        super().__init__(fields.hex_octets("an SHC1102's UID", 4)(uid), atqa=0x3300, sak=0x00)
        self.blocks = [bytes(4)] * 16
        self.blocks[_UID_BLOCK] = bytes(self.uid)
        self.blocks[_PASSWORD_BLOCK] = fields.hex_octets("password", 4)(password)
        self._unlocked = False

    @property
    def awake(self) -> bool:
        return self.state in (State.READY, State.ACTIVE)

    def drop_out(self) -> None:
        super().drop_out()
        self._unlocked = False

    def authenticate(self, password: bytes) -> None:
        if password != self.blocks[_PASSWORD_BLOCK]:
            raise self.refuse(Failure.WRONG_KEY)
        self.state, self._unlocked = State.ACTIVE, True

    def read(self, block: int) -> bytes:
        if block > _UID_BLOCK:
            self._require_access(block)
        return self.blocks[block]

    def write(self, block: int, data: bytes) -> None:
        self._require_access(block)
        self.blocks[block] = bytes(data)

    def _require_access(self, block: int) -> None:
        if not self._unlocked:
            raise self.refuse(Failure.UNAUTHENTICATED)
        if not _UID_BLOCK < block < len(self.blocks):
            raise self.refuse(Failure.DENIED)
