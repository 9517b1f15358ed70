"""A MIFARE Classic card, with its keys, access conditions and value blocks."""

from typing import Self

from busmgr.cards import (
    BLOCK_SIZE,
    AccessBits,
    Key,
    KeyKind,
    Layout,
    decode_value,
    encode_value,
    is_trailer,
    sector_of,
    trailer_of,
)
from busmgr.cards.key import FACTORY_KEY
from busmgr.cards.layout import ACCESS, KEY_A, KEY_B
from busmgr.cards.value import VALUES
from busmgr.readers.framing import xor
from busmgr.sim.cards.base import Failure, TypeACard

_ATQA_AND_SAK = {
    Layout.MINI: (0x0004, 0x09),
    Layout.CLASSIC_1K: (0x0004, 0x08),
    Layout.CLASSIC_4K: (0x0002, 0x18),
}


class MifareClassic(TypeACard):
    """A card as it leaves the factory. `blocks` is its memory, which tests may read and set."""

    def __init__(self, uid: bytes | str, layout: Layout = Layout.CLASSIC_1K) -> None:
        atqa, sak = _ATQA_AND_SAK[layout]
        super().__init__(uid, atqa=atqa, sak=sak)
        self.layout = layout
        self.blocks = [bytes(BLOCK_SIZE)] * len(layout.blocks)
        check = bytes([xor(self.uid)]) if len(self.uid) == 4 else b""
        makers = self.uid + check + bytes([sak]) + self.atqa.to_bytes(2, "little")
        self.blocks[0] = makers.ljust(BLOCK_SIZE, b"\0")
        for sector in layout.sectors:
            self.set_keys(sector, FACTORY_KEY, FACTORY_KEY)
        self._login: tuple[int, KeyKind] | None = None
        self._buffer: bytes | None = None

    @classmethod
    def from_dump(cls, dump: bytes) -> Self:
        """A card holding the contents of a raw .mfd file."""
        layouts = {len(layout.blocks) * BLOCK_SIZE: layout for layout in Layout}
        if len(dump) not in layouts:
            raise ValueError(f"a raw dump has 320, 1024 or 4096 bytes, not {len(dump)}")
        # After a 4-byte UID comes its XOR. A 7-byte one has none, and is followed by SAK and ATQA.
        double_size = xor(dump[:5]) or (dump[8] & 0xC0 == 0x40 and dump[6] not in (0x02, 0x04))
        card = cls(dump[: 7 if double_size else 4], layouts[len(dump)])
        card.blocks = [dump[at : at + BLOCK_SIZE] for at in range(0, len(dump), BLOCK_SIZE)]
        return card

    # For tests: these go straight to the memory.

    def set_keys(
        self, sector: int, key_a: Key, key_b: Key, access: AccessBits | None = None
    ) -> None:
        bits = bytes(access or AccessBits())
        self.blocks[trailer_of(sector)] = bytes(key_a) + bits + b"\x69" + bytes(key_b)

    def set_value(self, block: int, value: int) -> None:
        self.blocks[block] = encode_value(value, block)

    def value(self, block: int) -> int:
        return decode_value(self.blocks[block])

    # For readers: these obey the card's state and its access conditions.

    def drop_out(self) -> None:
        super().drop_out()
        self._login = self._buffer = None

    def authenticate(self, block: int, kind: KeyKind, key: bytes) -> None:
        if block not in self.layout.blocks:
            raise self.refuse(Failure.WRONG_KEY)
        sector = sector_of(block)
        if self.blocks[trailer_of(sector)][KEY_A if kind == "A" else KEY_B] != key:
            raise self.refuse(Failure.WRONG_KEY)
        self._login, self._buffer = (sector, kind), None

    def read(self, block: int) -> bytes:
        access, kind = self._access(block)
        data = self.blocks[block]
        if not is_trailer(block):
            self._require(kind in access.data_rights(block).read)
            return data
        key_b = data[KEY_B] if kind in access.trailer_rights.read_key_b else bytes(6)
        return bytes(6) + data[ACCESS] + key_b

    def write(self, block: int, data: bytes) -> None:
        access, kind = self._access(block)
        self._require(block != 0 and len(data) == BLOCK_SIZE)
        if not is_trailer(block):
            self._require(kind in access.data_rights(block).write)
            self.blocks[block] = bytes(data)
            return
        rights = access.trailer_rights
        allowed = [
            kind in keys for keys in (rights.write_key_a, rights.write_access, rights.write_key_b)
        ]
        self._require(any(allowed))
        self.blocks[block] = b"".join(
            (data if may else self.blocks[block])[part]
            for part, may in zip((KEY_A, ACCESS, KEY_B), allowed, strict=True)
        )

    def read_value(self, block: int) -> int:
        try:
            return decode_value(self.read(block))
        except ValueError:
            raise self.refuse(Failure.NOT_A_VALUE) from None

    def increment(self, block: int, amount: int) -> None:
        self._load(block, amount, "increment")

    def decrement(self, block: int, amount: int) -> None:
        self._load(block, -amount, "decrement")

    def restore(self, block: int) -> None:
        self._load(block, 0, "decrement")

    def transfer(self, block: int) -> None:
        self._require_right(block, "decrement")
        if self._buffer is None or block == 0:
            raise self.refuse(Failure.DENIED)
        self.blocks[block], self._buffer = self._buffer, None

    def _load(self, block: int, change: int, right: str) -> None:
        self._require_right(block, right)
        value = self.read_value(block) + change
        self._require(value in VALUES)
        self._buffer = encode_value(value, self.blocks[block][12])

    def _require_right(self, block: int, right: str) -> None:
        access, kind = self._access(block)
        self._require(not is_trailer(block) and kind in getattr(access.data_rights(block), right))

    def _access(self, block: int) -> tuple[AccessBits, KeyKind]:
        if self._login is None or block > 255 or self._login[0] != sector_of(block):
            raise self.refuse(Failure.UNAUTHENTICATED)
        sector, kind = self._login
        try:
            access = AccessBits.from_bytes(self.blocks[trailer_of(sector)][6:9])
        except ValueError:
            raise self.refuse(Failure.DENIED) from None  # the sector is dead for good
        self._require(kind == "A" or not access.trailer_rights.read_key_b)
        return access, kind

    def _require(self, allowed: bool) -> None:
        if not allowed:
            raise self.refuse(Failure.DENIED)
