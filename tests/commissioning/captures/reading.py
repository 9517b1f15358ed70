"""Decoding as the command does it, and simulated traffic to decode."""

from functools import cache
from pathlib import Path

import busmgr
from busmgr.cli.shared.files import as_text
from busmgr.commissioning.captures.conversation import best_reading, decode_capture
from busmgr.commissioning.captures.layouts import readings
from busmgr.readers.models import find_model
from busmgr.readers.toolkit import find_toolkit
from busmgr.sim import MifareClassic, SimLine
from tests.support import handle_for

SAMPLES = Path(__file__).with_name("samples")
SECRET = busmgr.Key("C1C2C3C4C5C6")


@cache
def toolkit_of(model):
    return find_toolkit(find_model(model))


def read(given, model="sl500"):
    raw = given.encode() if isinstance(given, str) else given
    return best_reading(readings(raw, as_text(raw)), toolkit_of(model))


def bytes_in(given, model="sl500"):
    return b"".join(chunk.data for chunk in read(given, model).chunks)


def decoded(given, model="sl500"):
    """Its pieces, and the remarks about it."""
    remarks = list((capture := read(given, model)).remarks)
    return list(decode_capture(capture, toolkit_of(model), remarks.append)), remarks


def kinds(given, model="sl500"):
    return " ".join(piece.kind for piece in decoded(given, model)[0])


async def use_a_key(door, key):
    """Log in with it, write it and read it back."""
    await door.version()
    async with door.mifare(key) as session:
        await session.set_value(4, 5)
        await session.decrement(4, 1)
        await session.write(5, bytes(10) + bytes(key))
        await session.read(5)
        await session.change_keys(1, key, key)
    if hasattr(door, "store_key"):
        await door.store_key(3, key)


def with_card(sim, key=SECRET):
    (card := MifareClassic("1EA68671")).set_keys(1, key, key)
    sim.present(card)
    return sim


async def conversation(sim, key=SECRET):
    """Each direction and its bytes, for a session that uses a key."""
    line, turns = SimLine(with_card(sim, key)), []

    def tap(method, direction):
        carry = getattr(line, method)

        def tapped(data):
            is_more = turns and turns[-1][0] == direction
            turns.append((direction, (turns.pop()[1] if is_more else b"") + data))
            carry(data)

        setattr(line, method, tapped)

    tap("from_host", "sent")
    tap("_to_host", "received")
    async with busmgr.open_bus(line, line.baudrate) as bus:
        await use_a_key(door := handle_for(bus, sim), key)
        sim.remove()
        await door.poll()
    return turns


def joined(turns):
    return b"".join(data for _, data in turns)
