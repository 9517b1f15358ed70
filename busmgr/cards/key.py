"""MIFARE Classic keys, kept out of logs and tracebacks."""

import hmac
from typing import Literal

from busmgr._secrecy import hides_locals
from busmgr.cards.hextext import as_bytes

KeyKind = Literal["A", "B"]


class Key:
    """Six secret bytes, and whether they are a sector's key A or B. Only `bytes()` reveals them."""

    __slots__ = ("_kind", "_secret")

    @hides_locals
    def __init__(self, secret: bytes | str, kind: KeyKind = "A") -> None:
        raw = as_bytes(secret, "a key")
        if len(raw) != 6:
            raise ValueError(f"a key has 6 bytes (12 hex digits), not {len(raw)}")
        if kind not in ("A", "B"):
            raise ValueError('the kind of a key is "A" or "B"')
        self._secret = raw
        self._kind: KeyKind = kind

    @property
    def kind(self) -> KeyKind:
        """Whether it is a key "A" or "B"."""
        return self._kind

    def __bytes__(self) -> bytes:
        return self._secret

    def __repr__(self) -> str:
        return f"Key(<hidden>, kind={self._kind!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key):
            return NotImplemented
        return self._kind == other.kind and hmac.compare_digest(self._secret, bytes(other))

    def __hash__(self) -> int:
        return hash((self._secret, self._kind))


FACTORY_KEY = Key("FFFFFFFFFFFF")
