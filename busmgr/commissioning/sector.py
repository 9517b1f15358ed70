"""What has been learnt about one sector of a MIFARE Classic card."""

from dataclasses import dataclass, field

from busmgr.cards import BLOCK_SIZE, AccessBits, Key, KeyKind, blocks_of
from busmgr.cards.dump import KEY_PARTS
from busmgr.cards.layout import ACCESS, KEY_B


@dataclass
class Sector:
    """What is known of one sector."""

    number: int
    keys: dict[KeyKind, Key | None] = field(default_factory=dict)
    """None for a kind that no listed key fits."""
    trailer: bytes | None = field(default=None, repr=False)
    """As the card shows it."""
    blocks: dict[int, bytes] = field(default_factory=dict, repr=False)
    """The data blocks that have been read."""

    @property
    def access_bytes(self) -> bytes | None:
        """The access bits, and the spare byte after them."""
        return None if self.trailer is None else self.trailer[ACCESS]

    @property
    def access(self) -> AccessBits | None:
        """None until a key has opened it."""
        return None if self.trailer is None else AccessBits.from_bytes(self.trailer[6:9])

    @property
    def whole(self) -> bool:
        """Whether every data block has been read."""
        return len(self.blocks) == len(blocks_of(self.number)) - 1

    @property
    def closed(self) -> bool:
        """Whether every listed key has been tried, and none opens it."""
        return self.keys == dict.fromkeys(KEY_PARTS)

    def allowed(self, block: int, right: str) -> str:
        """The kinds of key that may do this to a data block."""
        if (access := self.access) is None:
            return ""
        kinds: str = getattr(access.data_rights(block), right)
        return kinds.replace("B", "") if access.trailer_rights.read_key_b else kinds

    def secret(self, kind: KeyKind) -> bytes | None:
        """The key that fitted, or a key B that the trailer shows."""
        access = self.access
        if kind == "B" and self.trailer and access and access.trailer_rights.read_key_b:
            return self.trailer[KEY_B]
        key = self.keys.get(kind)
        return None if key is None else bytes(key)

    def image(self, earlier: bytes = b"") -> bytes:
        """Its part of a raw dump, keys included. What is unknown is as in `earlier`, or zeros."""
        *data, trailer = (
            earlier[block * BLOCK_SIZE : (block + 1) * BLOCK_SIZE] or bytes(BLOCK_SIZE)
            for block in blocks_of(self.number)
        )
        blocks = map(self.blocks.get, blocks_of(self.number), data)
        key_a, key_b = (self.secret(kind) or trailer[part] for kind, part in KEY_PARTS.items())
        return b"".join(blocks) + key_a + (self.access_bytes or trailer[ACCESS]) + key_b
