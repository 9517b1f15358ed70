"""What AA BB commands return, and how each is read from a reply."""

from dataclasses import dataclass

from busmgr.cards import Uid
from busmgr.readers import fields

_ATQB_MARK = 0x50
_VICINITY_UID_END = b"\xe0"
_TAG_SIZE = 9
_DSFID, _AFI, _MEMORY, _IC_REFERENCE = 1, 2, 4, 8
_INFORMATION_SIZES = {_DSFID: 1, _AFI: 1, _MEMORY: 2, _IC_REFERENCE: 1}


@dataclass(frozen=True, slots=True)
class Activation:
    """An ISO 14443-4 card that is ready for APDUs."""

    uid: Uid
    ats: bytes


@dataclass(frozen=True, slots=True)
class Atqb:
    pupi: Uid
    application_data: bytes
    protocol_info: bytes


@dataclass(frozen=True, slots=True)
class VicinityTag:
    """An ISO 15693 tag. Its UID is in the order sent, so it ends in E0."""

    uid: Uid
    dsfid: int


@dataclass(frozen=True, slots=True)
class SystemInformation:
    """What an ISO 15693 tag says of itself. Whatever it or the reader leaves out is None."""

    uid: Uid
    dsfid: int | None = None
    afi: int | None = None
    block_count: int | None = None
    block_size: int | None = None
    ic_reference: int | None = None


def uid(size: int) -> fields.Decoder[Uid]:
    checked = fields.exactly(size)
    return lambda data: Uid(checked(data))


def model_name(data: bytes) -> str:
    """Some firmware's is empty."""
    return fields.text(data) if data.strip(b"\0 \r\n") else ""


def uid_or_its_start(data: bytes) -> bytes:
    """The manuals give anticollision four bytes; some firmware goes on to the whole UID."""
    if len(data) not in (4, 7, 10):
        raise ValueError("wrong length")
    return data


def some_bytes(data: bytes) -> bytes:
    if not data:
        raise ValueError("no data")
    return data


def blocks(count: int, with_locks: bool) -> fields.Decoder[bytes]:
    """So many ISO 15693 blocks. Tags that can read several at once have 4 bytes or more in each."""
    sizes = range(1, 33) if count == 1 else (4, 8, 16, 32)

    def decode(data: bytes) -> bytes:
        if len(data) % count or len(data) // count - with_locks not in sizes:
            raise ValueError(f"not {count} whole blocks")
        return data

    return decode


def unused_block(data: bytes) -> None:
    """The manual has an SRIX4K write return its four bytes; real readers return none."""
    if data:
        fields.exactly(4)(data)


def echo_of(written: bytes) -> fields.Decoder[None]:
    """Like `unused_block`, for a write whose bytes are known."""

    def decode(data: bytes) -> None:
        if data and data != written:
            raise ValueError("other bytes were written")

    return decode


def activation(uid_size: int) -> fields.Decoder[Activation]:
    decode_uid = uid(uid_size)
    return lambda data: Activation(decode_uid(data[:uid_size]), data[uid_size:])


def atqb(data: bytes) -> Atqb:
    """The card's answer, with or without the 0x50 that begins it."""
    if len(data) > 11 and data[0] == _ATQB_MARK:
        data = data[1:]
    if len(data) < 11:
        raise ValueError("too short for an ATQB")
    return Atqb(Uid(data[:4]), data[4:8], data[8:11])


def tag(data: bytes) -> VicinityTag:
    return VicinityTag(uid(8)(data[1:]), data[0])


def tags(data: bytes) -> list[VicinityTag]:
    return [tag(data[at : at + _TAG_SIZE]) for at in range(0, len(data), _TAG_SIZE)]


def system_information(data: bytes) -> SystemInformation:
    """The manual's layout, UID first, or the tag's own, where a byte of flags comes before it."""
    present = list(_INFORMATION_SIZES)
    if _begins_with_flags(data):
        present, data = [flag for flag in present if data[0] & flag], data[1:]
    found, rest = uid(8)(data[:8]), data[8:]
    values = {}
    for flag in present:
        size = _INFORMATION_SIZES[flag]
        if len(rest) >= size:
            values[flag] = int.from_bytes(rest[:size], "little")
        rest = rest[size:]
    memory = values.get(_MEMORY)
    return SystemInformation(
        found,
        dsfid=values.get(_DSFID),
        afi=values.get(_AFI),
        block_count=None if memory is None else (memory & 0xFF) + 1,
        block_size=None if memory is None else (memory >> 8 & 0x1F) + 1,
        ic_reference=values.get(_IC_REFERENCE),
    )


def system_information_of(tag_uid: bytes) -> fields.Decoder[SystemInformation]:
    def decode(data: bytes) -> SystemInformation:
        if (facts := system_information(data)).uid != tag_uid:
            raise ValueError("another tag answered")
        return facts

    return decode


def _begins_with_flags(data: bytes) -> bool:
    return data[8:9] == _VICINITY_UID_END and data[7:8] != _VICINITY_UID_END
