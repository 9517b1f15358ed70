"""Card formats. A reader does not name one, so the length and the parity are all there is."""

from collections.abc import Iterable
from typing import NamedTuple

from busmgr.cards import Card, Uid


class _Parity(NamedTuple):
    bit: int
    odd: bool
    over: Iterable[int]


class _Format(NamedTuple):
    """Positions count from the first bit sent."""

    facility: range
    number: range
    parities: tuple[_Parity, ...]
    """In the order in which they are worked out."""


def _halves(even: range, odd: range) -> tuple[_Parity, ...]:
    return _Parity(0, False, even), _Parity(odd.stop, True, odd)


_FORMATS = {
    26: _Format(range(1, 9), range(9, 25), _halves(range(1, 13), range(13, 25))),  # H10301
    34: _Format(range(1, 17), range(17, 33), _halves(range(1, 17), range(17, 33))),  # H10306
    35: _Format(  # Corporate 1000
        range(2, 14),
        range(14, 34),
        (
            _Parity(1, False, [n for n in range(2, 34) if n % 3 != 1]),
            _Parity(34, True, [n for n in range(1, 33) if n % 3]),
            _Parity(0, True, range(1, 35)),
        ),
    ),
    37: _Format(range(1, 17), range(17, 36), _halves(range(1, 19), range(18, 36))),  # H10304
}


def card_of(data: bytes, bits: int) -> Card:
    """With a facility and a number if the bits are what that pair would be sent as."""
    uid = Uid.of_any_length(data)
    if (known := _FORMATS.get(bits)) is not None:
        padding = len(data) * 8 - bits
        value = int.from_bytes(data) >> padding
        facility, number = (
            (value >> (bits - place.stop)) % (1 << len(place))
            for place in (known.facility, known.number)
        )
        if int.from_bytes(wiegand(facility, number, bits)) >> padding == value:
            return Card(uid, "unknown", bits=bits, facility=facility, number=number)
    return Card(uid, "unknown", bits=bits)


def wiegand(facility: int, number: int, bits: int) -> bytes:
    """The data of a RAW reply."""
    if (known := _FORMATS.get(bits)) is None:
        raise ValueError(f"bits must be one of {', '.join(map(str, _FORMATS))}, not {bits!r}")
    sent = [0] * (bits + -bits % 8)
    for name, value in ("facility", facility), ("number", number):
        place: range = getattr(known, name)
        if not 0 <= value < 1 << len(place):
            raise ValueError(f"in {bits} bits, a {name} is from 0 to {(1 << len(place)) - 1}")
        sent[place.start : place.stop] = map(int, f"{value:0{len(place)}b}")
    for parity in known.parities:
        sent[parity.bit] = (sum(sent[n] for n in parity.over) + parity.odd) % 2
    return int("".join(map(str, sent)), 2).to_bytes(len(sent) // 8)
