"""DES and 3DES keys, kept out of logs and tracebacks."""

import hmac

from busmgr._secrecy import hides_locals
from busmgr.cards.hextext import as_bytes


class DesKey:
    """Eight secret bytes for DES, or sixteen for two-key 3DES. Only `bytes()` reveals them."""

    __slots__ = ("_secret",)

    @hides_locals
    def __init__(self, secret: bytes | str) -> None:
        raw = as_bytes(secret, "a key")
        if len(raw) not in (8, 16):
            raise ValueError(f"a DES key must have 8 bytes, and a 3DES key 16, not {len(raw)}")
        self._secret = raw

    def __bytes__(self) -> bytes:
        return self._secret

    def __repr__(self) -> str:
        return "DesKey(<hidden>)"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DesKey):
            return NotImplemented
        return hmac.compare_digest(full_key(self), full_key(other))

    def __hash__(self) -> int:
        return hash(full_key(self))


def full_key(key: object) -> bytes:
    """The sixteen bytes that DESFire stores, where equal halves mean single DES."""
    if not isinstance(key, DesKey):
        raise ValueError(f"key must be a DesKey, not {type(key).__name__}")
    return (bytes(key) * 2)[:16]
