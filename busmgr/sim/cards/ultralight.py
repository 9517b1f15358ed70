"""MIFARE Ultralight and Ultralight C cards."""

from random import Random

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from busmgr.cards.uid import cascade_parts
from busmgr.readers import fields
from busmgr.readers.framing import xor
from busmgr.sim.cards.base import Failure, TypeACard

PAGE_SIZE = 4
FACTORY_KEY = bytes.fromhex("49454D4B41455242214E4143554F5946")

_LOCK_PAGE, _ONE_TIME_PAGE = 2, 3
_FIRST_PROTECTED_PAGE, _PROTECTION_PAGE, _KEY_PAGE = 42, 43, 44
_key = fields.hex_octets("key", 16)


class Ultralight(TypeACard):
    """Sixteen pages of four bytes. `pages` is its memory, which tests may read and set."""

    _page_count = 16

    def __init__(self, uid: bytes | str) -> None:
        super().__init__(uid, atqa=0x0004, sak=0x00)
        if len(self.uid) != 7:
            raise ValueError(f"an Ultralight's UID has 7 bytes, not {len(self.uid)}")
        first, second = cascade_parts(self.uid)
        self.pages = [bytes(PAGE_SIZE)] * self._page_count
        self.pages[:3] = first[1:] + bytes([xor(first)]), second, bytes([xor(second), 0x48, 0, 0])

    def read(self, page: int) -> bytes:
        """Four pages, going on from page 0 after the last that may be read."""
        end = self._readable_pages()
        if page >= end:
            raise self.refuse(Failure.DENIED)
        return b"".join(self.pages[(page + offset) % end] for offset in range(4))

    def write(self, page: int, data: bytes) -> None:
        if len(data) != PAGE_SIZE or not self._may_write(page):
            raise self.refuse(Failure.DENIED)
        if page == _LOCK_PAGE:
            data = bytes(2) + data[2:]
        if page in (_LOCK_PAGE, _ONE_TIME_PAGE):
            data = bytes(old | new for old, new in zip(self.pages[page], data, strict=True))
        self.pages[page] = bytes(data)

    def _readable_pages(self) -> int:
        return len(self.pages)

    def _may_write(self, page: int) -> bool:
        locks = int.from_bytes(self.pages[_LOCK_PAGE][2:], "little")
        return page == _LOCK_PAGE or (_LOCK_PAGE < page < len(self.pages) and not locks >> page & 1)


class UltralightC(Ultralight):
    """Forty-eight pages, the last four of which hold a 3DES key. None is protected at first."""

    _page_count = 48

    def __init__(self, uid: bytes | str, key: bytes | str = FACTORY_KEY) -> None:
        super().__init__(uid)
        self.key = _key(key)
        self.protect(self._page_count, reads=True)
        self.authenticated = False
        self._random = Random(self.uid)
        self._nonce: bytes | None = None

    # For tests: these go straight to the memory.

    @property
    def key(self) -> bytes:
        return _reverse_halves(b"".join(self.pages[_KEY_PAGE:]))

    @key.setter
    def key(self, key: bytes) -> None:
        stored = _reverse_halves(key)
        self.pages[_KEY_PAGE:] = [stored[at : at + PAGE_SIZE] for at in range(0, 16, PAGE_SIZE)]

    def protect(self, first_page: int, *, reads: bool = True) -> None:
        """Demand authentication for writes from this page on, and with `reads` for reads too."""
        self.pages[_FIRST_PROTECTED_PAGE] = bytes([first_page, 0, 0, 0])
        self.pages[_PROTECTION_PAGE] = bytes([not reads, 0, 0, 0])

    # For readers: these obey the card's state.

    def drop_out(self) -> None:
        super().drop_out()
        self.authenticated, self._nonce = False, None

    def challenge(self) -> bytes:
        """Start an authentication: a fresh nonce, encrypted."""
        self.authenticated, self._nonce = False, self._random.randbytes(8)
        return self._encrypt(self._nonce)

    def respond(self, proof: bytes) -> None:
        """Finish it. The proof is the nonce, rotated left by one byte and encrypted."""
        nonce, self._nonce = self._nonce, None
        if nonce is None or proof != self._encrypt(nonce[1:] + nonce[:1]):
            raise self.refuse(Failure.WRONG_KEY)
        self.authenticated = True

    def change_key(self, key: bytes) -> None:
        if not self._may_write(_KEY_PAGE):
            raise self.refuse(Failure.UNAUTHENTICATED)
        self.key = key

    def _encrypt(self, block: bytes) -> bytes:
        key = self.key
        return Cipher(TripleDES(key + key[:8]), modes.CBC(bytes(8))).encryptor().update(block)

    def _open_pages(self) -> int:
        return len(self.pages) if self.authenticated else self.pages[_FIRST_PROTECTED_PAGE][0]

    def _readable_pages(self) -> int:
        only_writes_protected = self.pages[_PROTECTION_PAGE][0] & 1
        return _KEY_PAGE if only_writes_protected else min(_KEY_PAGE, self._open_pages())

    def _may_write(self, page: int) -> bool:
        return page < self._open_pages() and super()._may_write(page)


def _reverse_halves(key: bytes) -> bytes:
    """The card stores each half of its key last byte first."""
    return key[7::-1] + key[:7:-1]
