"""Literal conversations, written once as "letters hex" and played in each mode."""

from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import reduce
from operator import xor

import pytest

from busmgr.readers.acg import AcgDual, AcgDualAscii
from busmgr.sim import faults
from tests.support import scripted

each_mode = pytest.mark.parametrize("mode", ["ascii", "v1", "v2"])

VERSION = ("v|", "Dual 2.2|")
REGISTERS = {"0B": "41", "13": "00", "1B": "00", "0D": "20", "0E": "07", "14": "0A", "15": "25"}
REGISTERS |= {"17": "10", "18": "50", "19": "10"}


@dataclass(frozen=True)
class Swap(faults.Fault):
    """Another frame comes in place of the reply."""

    frame: bytes

    def distort(self, reply, reader, random):
        return [faults.Burst(0, self.frame)]


def as_text(part):
    return part.replace("|", "").replace("<", "\r").encode()


def as_data(part):
    """Before the bar come letters, after it hex. `<` is CR."""
    letters, _, digits = part.rpartition("|")
    return letters.encode() + bytes.fromhex(digits.replace("<", "0D"))


def frame(station, data):
    body = bytes([station, len(data) & 0xFF]) + data
    return b"\x02" + body + bytes([reduce(xor, body), 3])


def reply_in(mode, reply):
    """A reply that begins with `!` is an error."""
    failed, reply = reply.startswith("!"), reply.removeprefix("!")
    if mode == "ascii":
        return as_text(reply) + b"\r\n"
    letters, _, digits = reply.rpartition("|")
    flags = (0 if not letters else 2 if digits else 4) | failed
    return frame(0, bytes([flags] if mode == "v2" else []) + as_data(reply))


def played(mode, steps, station=1):
    """A step is a request and its replies. A request that begins with `&` follows on at once."""
    for request, *replies in steps:
        follows_on, request = request.startswith("&"), request.removeprefix("&")
        reply_mode = "v1" if (mode, request) == ("v2", "g|") else mode
        answer = b"".join(reply_in(reply_mode, reply) for reply in replies) or None
        if mode != "ascii":
            yield frame(station, as_data(request)), answer
            continue
        if not follows_on:
            yield b".", b"?\r\n"
        yield as_text(request), answer


def start_up(**registers):
    values = REGISTERS | {name.removeprefix("r"): value for name, value in registers.items()}
    order = ["0B", "0B", "13", "13", "1B", "1B", *list(values)[3:]]
    return [VERSION, *((f"rp|{address}", values[address]) for address in order)]


def found(mode, reply):
    """A new card is asked for twice."""
    return [("s|", reply), *[VERSION] * (mode != "ascii"), *confirmed(mode, [("s|", reply)])]


def confirmed(mode, steps):
    """In binary mode, a reader that has named a card must give its station ID and version."""
    request, *replies = steps[-1]
    names_card = request.lstrip("&").startswith(("s|", "m|", "h|0")) and len(replies[0]) >= 8
    return [*steps, ("g|", "01"), VERSION] if names_card and mode != "ascii" else list(steps)


@asynccontextmanager
async def reader_playing(mode, *steps, **registers):
    async with scripted(*played(mode, [*start_up(**registers), *steps]), baudrate=9600) as bus:
        yield AcgDualAscii(bus) if mode == "ascii" else AcgDual(bus, 1)
