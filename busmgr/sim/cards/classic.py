"""A MIFARE Classic card, with its keys, access conditions and value blocks."""

from hashlib import sha256
from typing import Self

from busmgr._secrecy import hides_locals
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
from busmgr.cards.dump import Row, TagDump, whole, zero_filled
from busmgr.cards.dump_formats import read_dump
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
    @hides_locals
    def from_dump(cls, dump: bytes | str) -> Self:
        """The card in the contents of a raw .mfd or .bin, an .eml, .json, .mct or .nfc file.

        Data that was not read is zeros, and a key that was not read is one that nobody has.
        """
        if isinstance(found := read_dump(dump), TagDump):
            raise ValueError("this is the dump of an Ultralight or NTAG; see Ultralight.from_dump")
        if found.uid is None:
            raise ValueError("block 0 was not read, so the dump does not give the card's UID")
        card = cls(found.uid, found.layout)
        for block in found.layout.blocks:
            row = found.block(block)
            if is_trailer(block):
                card.blocks[block] = _completed(row, card.blocks[block], card.uid)
            elif block or whole(row):
                card.blocks[block] = zero_filled(row)
        return card

    # For tests: these go straight to the memory.

    def set_keys(
        self, sector: int, key_a: Key, key_b: Key, access: AccessBits | None = None
    ) -> None:
        """Give a sector its keys, and access bits that are by default a new card's."""
        bits = bytes(access or AccessBits())
        self.blocks[trailer_of(sector)] = bytes(key_a) + bits + b"\x69" + bytes(key_b)

    def set_value(self, block: int, value: int) -> None:
        """Format a block as a value block."""
        self.blocks[block] = encode_value(value, block)

    def value(self, block: int) -> int:
        """The balance in a value block."""
        return decode_value(self.blocks[block])

    # For readers: these obey the card's state and its access conditions.

    def drop_out(self) -> None:
        """Also forget the login, and any value not yet transferred."""
        super().drop_out()
        self._login = self._buffer = None

    def authenticate(self, block: int, kind: KeyKind, key: bytes) -> None:
        """Log in to a block's sector."""
        if block not in self.layout.blocks:
            raise self.refuse(Failure.WRONG_KEY)
        sector = sector_of(block)
        if self.blocks[trailer_of(sector)][KEY_A if kind == "A" else KEY_B] != key:
            raise self.refuse(Failure.WRONG_KEY)
        self._login, self._buffer = (sector, kind), None

    def read(self, block: int) -> bytes:
        """A block, with zeros for the keys that a trailer may not show."""
        access, kind = self._access(block)
        data = self.blocks[block]
        if not is_trailer(block):
            self._require(kind in access.data_rights(block).read)
            return data
        key_b = data[KEY_B] if kind in access.trailer_rights.read_key_b else bytes(6)
        return bytes(6) + data[ACCESS] + key_b

    def write(self, block: int, data: bytes) -> None:
        """A block. Of a trailer, only the parts that this key may change are written."""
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
        """The balance in a value block, as far as the key may read it."""
        try:
            return decode_value(self.read(block))
        except ValueError:
            raise self.refuse(Failure.NOT_A_VALUE) from None

    def increment(self, block: int, amount: int) -> None:
        """Put a block's value plus an amount in the transfer buffer."""
        self._load(block, amount, "increment")

    def decrement(self, block: int, amount: int) -> None:
        """Put a block's value less an amount in the transfer buffer."""
        self._load(block, -amount, "decrement")

    def restore(self, block: int) -> None:
        """Put a block's value in the transfer buffer."""
        self._load(block, 0, "decrement")

    def transfer(self, block: int) -> None:
        """Write the transfer buffer to a block."""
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


def _completed(trailer: Row, factory: bytes, uid: bytes) -> bytes:
    """A dump's trailer. A key B that any reader could read out is not made up."""
    access = whole(trailer[ACCESS]) or factory[ACCESS]
    unknown = sha256(uid).digest()[:6]
    key_b = whole(trailer[KEY_B]) or (bytes(6) if access[:3] == bytes(AccessBits()) else unknown)
    return (whole(trailer[KEY_A]) or unknown) + access + key_b
