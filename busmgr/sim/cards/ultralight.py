"""MIFARE Ultralight, Ultralight C, Ultralight EV1 and NTAG21x tags."""

from collections.abc import Callable
from functools import partial
from random import Random

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from busmgr._secrecy import hides_locals
from busmgr.cards.dump import TagDump
from busmgr.cards.dump_formats import read_dump
from busmgr.cards.pages import LOCK_PAGE, ONE_TIME_PAGE, USER_PAGES_BY_SIZE
from busmgr.cards.pages import PAGE_SIZE as PAGE_SIZE
from busmgr.cards.uid import cascade_parts
from busmgr.readers import fields
from busmgr.readers.framing import xor
from busmgr.sim.cards.base import Failure, TypeACard

FACTORY_KEY = bytes.fromhex("49454D4B41455242214E4143554F5946")

_FIRST_PROTECTED_PAGE, _PROTECTION_PAGE, _KEY_PAGE = 42, 43, 44
_EV1_PAGES = {48: 20, 128: 41}
# Each chip's number of pages, and what the factory puts in it from page 3 on.
_NTAGS = {
    210: (20, "E1100600 0300FE00"),
    212: (41, "E1101000 0103900A 340300FE"),
    213: (45, "E1101200 0103A00C 340300FE"),
    215: (135, "E1103E00 0300FE00"),
    216: (231, "E1106D00 0300FE00"),
}
_READS_PROTECTED = 0x80
_key = fields.hex_octets("key", 16)


class Ultralight(TypeACard):
    """Sixteen pages of four bytes. `pages` is its memory, which tests may read and set."""

    _page_count = 16
    _second_lock_page: int | None = None

    def __init__(self, uid: bytes | str) -> None:
        super().__init__(uid, atqa=0x0004, sak=0x00)
        if len(self.uid) != 7:
            raise ValueError(f"an Ultralight's UID has 7 bytes, not {len(self.uid)}")
        first, second = cascade_parts(self.uid)
        self.pages = [bytes(PAGE_SIZE)] * self._page_count
        self.pages[:3] = first[1:] + bytes([xor(first)]), second, bytes([xor(second), 0x48, 0, 0])

    @staticmethod
    @hides_locals
    def from_dump(dump: bytes | str) -> "Ultralight":
        """The tag in the contents of a raw .bin, an .eml, .json or .nfc file.

        Its chip goes by the number of pages. For an odd number, it is the next larger one.
        """
        if not isinstance(found := read_dump(dump), TagDump):
            raise ValueError("this is the dump of a MIFARE Classic; see MifareClassic.from_dump")
        if not (size := min((size for size in _CHIPS if size >= found.size), default=0)):
            raise ValueError(f"it has {found.size} pages; the largest simulated tag has 231")
        tag = _CHIPS[size](found.uid)
        # Another chip's settings would mean something else here.
        end = size if size == found.size else USER_PAGES_BY_SIZE[len(tag.pages)].stop
        for page in found.pages.keys() & range(end):
            tag.pages[page] = found.page(page)
        return tag

    def read(self, page: int) -> bytes:
        """Four pages, going on from page 0 after the last that may be read."""
        end = self._readable_pages()
        if page >= end:
            raise self.refuse(Failure.DENIED)
        return b"".join(self._shown((page + offset) % end) for offset in range(4))

    def write(self, page: int, data: bytes) -> None:
        """One page. Lock bits and one-time bits are only ever set."""
        if len(data) != PAGE_SIZE or not self._may_write(page):
            raise self.refuse(Failure.DENIED)
        if page == LOCK_PAGE:
            data = bytes(2) + data[2:]
        if page in (LOCK_PAGE, ONE_TIME_PAGE, self._second_lock_page):
            data = bytes(old | new for old, new in zip(self.pages[page], data, strict=True))
        self.pages[page] = bytes(data)

    def _shown(self, page: int) -> bytes:
        return self.pages[page]

    def _readable_pages(self) -> int:
        return len(self.pages)

    def _may_write(self, page: int) -> bool:
        locks = int.from_bytes(self.pages[LOCK_PAGE][2:], "little")
        return page == LOCK_PAGE or (LOCK_PAGE < page < len(self.pages) and not locks >> page & 1)


class _PasswordTag(Ultralight):
    """Its last four pages are two of settings, a password and the answer to the password."""

    def __init__(self, uid: bytes | str, page_count: int) -> None:
        self._page_count = page_count
        super().__init__(uid)
        self.pages[-2] = b"\xff" * PAGE_SIZE
        self.protect(0xFF, reads=False)
        if page_count > 20:
            self._second_lock_page = page_count - 5
            self.pages[-5] = bytes([0, 0, 0, 0xBD])

    def protect(self, first_page: int, *, reads: bool = True) -> None:
        """Demand the password for writes from this page on, and with `reads` for reads too."""
        self.pages[-4] = self.pages[-4][:3] + bytes([first_page])
        self.pages[-3] = bytes([_READS_PROTECTED * reads]) + self.pages[-3][1:]

    def _shown(self, page: int) -> bytes:
        return self.pages[page] if page < len(self.pages) - 2 else bytes(PAGE_SIZE)

    def _readable_pages(self) -> int:
        hides = self.pages[-3][0] & _READS_PROTECTED
        return min(len(self.pages), self.pages[-4][3]) if hides else len(self.pages)

    def _may_write(self, page: int) -> bool:
        if 16 <= page < (self._second_lock_page or 0):
            pages_per_bit = 2 if len(self.pages) <= 45 else 16
            if int.from_bytes(self.pages[-5][:2], "little") >> (page - 16) // pages_per_bit & 1:
                return False
        return page < self.pages[-4][3] and super()._may_write(page)


class UltralightEv1(_PasswordTag):
    """An Ultralight EV1 with 48 or 128 bytes of user memory, blank as from the factory."""

    def __init__(self, uid: bytes | str, user_bytes: int = 48) -> None:
        if user_bytes not in _EV1_PAGES:
            raise ValueError(f"an Ultralight EV1 has 48 or 128 bytes for data, not {user_bytes!r}")
        super().__init__(uid, _EV1_PAGES[user_bytes])


class Ntag(_PasswordTag):
    """An NTAG210, 212, 213, 215 or 216, with an empty NDEF message as from the factory."""

    def __init__(self, uid: bytes | str, chip: int = 213) -> None:
        if chip not in _NTAGS:
            raise ValueError(f"chip must be one of {', '.join(map(str, _NTAGS))}, not {chip!r}")
        page_count, contents = _NTAGS[chip]
        super().__init__(uid, page_count)
        for page, digits in enumerate(contents.split(), ONE_TIME_PAGE):
            self.pages[page] = bytes.fromhex(digits)


class UltralightC(Ultralight):
    """Forty-eight pages, the last four of which hold a 3DES key. None is protected at first."""

    _page_count = 48
    _second_lock_page = 40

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
        """Its 16 bytes of 3DES key."""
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
        """Also forget the authentication."""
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
        """Store a new key, if its pages may be written."""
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


_CHIPS: dict[int, Callable[[bytes], Ultralight]] = {
    16: Ultralight,
    **dict.fromkeys((_KEY_PAGE, 48), UltralightC),  # most dumps end before its key
    **{size: partial(Ntag, chip=chip) for chip, (size, _) in _NTAGS.items()},
}


def _reverse_halves(key: bytes) -> bytes:
    """The card stores each half of its key last byte first."""
    return key[7::-1] + key[:7:-1]
