"""MIFARE value blocks: a signed 32-bit number stored three times, and an address four times."""

import struct

VALUES = range(-(2**31), 2**31)
_FORMAT = struct.Struct("<iiiBBBB")


def encode_value(value: int, address: int) -> bytes:
    """The sixteen bytes of a value block. `address` is by custom the block's own number."""
    if not isinstance(value, int) or value not in VALUES:
        raise ValueError(f"a value must be a signed 32-bit whole number, not {value!r}")
    return _FORMAT.pack(value, ~value, value, *(address, address ^ 0xFF) * 2)


def decode_value(block: bytes) -> int:
    """The number in a value block. Raises `ValueError` if the copies disagree."""
    if len(block) == _FORMAT.size:
        value = int.from_bytes(block[:4], "little", signed=True)
        if block == encode_value(value, block[12]):
            return value
    raise ValueError("not a value block")
