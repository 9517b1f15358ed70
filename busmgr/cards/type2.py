"""Where an NFC Forum Type 2 tag keeps its NDEF message: the capability container, then TLVs.

`memory` is a tag's bytes from page 0 on. Where more of them are needed, `IndexError` says so.
"""

from contextlib import suppress
from dataclasses import dataclass

from busmgr.cards.pages import FIRST_USER_PAGE, ONE_TIME_PAGE, PAGE_SIZE

_MAGIC, _VERSION = 0xE1, 0x10
_NULL, _LOCK_CONTROL, _MEMORY_CONTROL, _NDEF, _PROPRIETARY, _TERMINATOR = 0, 1, 2, 3, 0xFD, 0xFE
_LONG = 0xFF
_CONTAINER, _DATA = ONE_TIME_PAGE * PAGE_SIZE, FIRST_USER_PAGE * PAGE_SIZE
_ADDRESSABLE = 256 * PAGE_SIZE

EMPTY_MESSAGE = bytes([_NDEF, 0, _TERMINATOR, 0])


def container_for(user_pages: range) -> bytes:
    """The capability container that offers these pages for reading and writing."""
    return bytes([_MAGIC, _VERSION, len(user_pages) * PAGE_SIZE // 8, 0])


def is_blank(memory: bytes | bytearray) -> bool:
    """Whether the tag has no capability container yet, and can be given one."""
    return not any(memory[_CONTAINER:_DATA])


def is_formatted(memory: bytes | bytearray) -> bool:
    """Whether its capability container announces NDEF, in a version that we know."""
    return memory[_CONTAINER] == _MAGIC and memory[_CONTAINER + 1] >> 4 == _VERSION >> 4


def is_read_only(memory: bytes | bytearray) -> bool:
    """Whether its capability container forbids writing."""
    return bool(memory[_CONTAINER + 3] & 0x0F)


@dataclass(frozen=True, slots=True)
class MessageArea:
    """The addresses from the NDEF TLV's first byte to the end of the data area."""

    addresses: list[int]
    in_use: bool
    """Whether an NDEF TLV is there, or this is only where one would go."""

    @classmethod
    def find(cls, memory: bytes, pages: range) -> "MessageArea":
        """Walk those TLVs of a formatted tag that begin in these pages."""
        rest = free = list(range(_DATA, min(_DATA + memory[_CONTAINER + 2] * 8, _ADDRESSABLE)))
        with suppress(ValueError):  # what cannot be walked holds no message
            while rest and rest[0] // PAGE_SIZE in pages:
                if (kind := memory[rest[0]]) == _TERMINATOR:
                    break
                if kind == _NDEF:
                    return cls(rest, True)
                if kind == _NULL:
                    rest = rest[1:]
                    continue
                value, rest = _split(memory, rest)
                if kind in (_LOCK_CONTROL, _MEMORY_CONTROL) and len(value) == 3:
                    reserved = _reserved(kind, *(memory[at] for at in value))
                    rest = free = [at for at in rest if at not in reserved]
                elif kind == _PROPRIETARY:
                    free = rest
        return cls(free, False)

    def before(self, page: int) -> "MessageArea":
        """The part that lies below a page."""
        return MessageArea([at for at in self.addresses if at < page * PAGE_SIZE], self.in_use)

    @property
    def capacity(self) -> int:
        """The longest message that fits, in bytes. Negative if not even an empty one does."""
        return max(min(len(self.addresses) - 2, _LONG - 1), len(self.addresses) - 4)

    def last_page(self, length: int) -> int:
        """The last page that a message of this length takes."""
        return self.addresses[: length + (3 if length < _LONG else 5)][-1] // PAGE_SIZE

    def message(self, memory: bytes) -> bytes:
        """The message that is there. Raises `ValueError` if it runs past the end."""
        return bytes(memory[at] for at in _split(memory, self.addresses)[0]) if self.in_use else b""

    def writes(self, memory: bytes, message: bytes) -> list[tuple[int, bytes]]:
        """The page writes that store a message. After any but the last, the tag reads as empty."""
        size = len(message)
        length = bytes([size]) if size < _LONG else bytes([_LONG]) + size.to_bytes(2, "big")
        final = self._with(memory, bytes([_NDEF]) + length + message + bytes([_TERMINATOR]))
        if final == memory:
            return []
        emptied = self._with(memory, EMPTY_MESSAGE[:3])
        first, length_page = (at // PAGE_SIZE for at in self.addresses[:2])
        body = [
            (page, _page(final, page))
            for page in range(first, self.last_page(size) + 1)
            if page != length_page and _page(final, page) != _page(memory, page)
        ]
        emptying, filling = ((length_page, _page(each, length_page)) for each in (emptied, final))
        return [emptying, *body, filling]

    def _with(self, memory: bytes, tlvs: bytes) -> bytes:
        changed = bytearray(memory)
        # A message that fills the area goes without its terminator.
        for at, byte in zip(self.addresses, tlvs, strict=False):
            changed[at] = byte
        return bytes(changed)


def _split(memory: bytes, addresses: list[int]) -> tuple[list[int], list[int]]:
    """The addresses of the first TLV's value, and those after it."""
    head = 4 if addresses[1:] and memory[addresses[1]] == _LONG else 2
    end = head + int.from_bytes(bytes(memory[at] for at in addresses[head // 2 : head]), "big")
    if end > len(addresses):
        raise ValueError("its length runs past the end of the tag")
    return addresses[head:end], addresses[end:]


def _reserved(kind: int, position: int, size: int, control: int) -> range:
    """The bytes that a control TLV sets aside. It counts lock bits, or else bytes."""
    start = (position >> 4 << (control & 0x0F)) + (position & 0x0F)
    count = size or 256
    return range(start, start + (-(-count // 8) if kind == _LOCK_CONTROL else count))


def _page(memory: bytes, page: int) -> bytes:
    return memory[page * PAGE_SIZE : (page + 1) * PAGE_SIZE]
