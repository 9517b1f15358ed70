"""The live trace: what it hides, and that `decode` reads both its forms."""

import asyncio
import json
from contextlib import suppress

import pytest
import structlog

import busmgr
from busmgr.cli.shared import logs
from busmgr.sim import SimLine, SimOsdp, faults
from tests.commissioning.captures.reading import SECRET, decoded, use_a_key, with_card
from tests.models import each_model
from tests.readers.osdp.rigs import plain_and_secure, rig
from tests.support import handle_for

pytestmark = pytest.mark.looptime

ABORT = "Abort Continuous Read"


async def traced(sim, *injections, seed=0):
    structlog.configure(processors=[log := structlog.testing.LogCapture()])
    line = SimLine(with_card(sim), seed=seed)
    for fault in injections:
        line.inject(fault, chance=0.05)
    async with busmgr.open_bus(line, line.baudrate, trace=True) as bus:
        door = handle_for(bus, sim)
        for step in door.poll, lambda: use_a_key(door, SECRET), lambda: door.store_key(3, SECRET):
            for each in step, door.poll, door.version:
                with suppress(busmgr.BusmgrError, AttributeError):
                    await each()
        await asyncio.sleep(1)
    return log.entries


@each_model
@pytest.mark.parametrize("on_terminal", [False, True])
async def test_decode_reads_it_back_with_hidden_frames_named(variant, on_terminal):
    sim = variant.sim()
    entries = [entry for entry in await traced(sim) if "frame" in entry]
    stamp, render = logs._renderer(on_terminal)
    text = "\n".join(render(None, "debug", stamp(None, "debug", dict(each))) for each in entries)
    pieces, remarks = decoded(text, sim.handle.model)
    named = [piece.command for piece in pieces if piece.kind == "request"]
    # That one is a single character, which the trace hides along with the command that it leads.
    assert [n for n in named if n != ABORT] == [n for n in sim.commands if n != ABORT]
    assert [piece for piece in pieces if piece.problem or not (piece.command and piece.time)] == []
    assert remarks == []


@plain_and_secure
async def test_an_osdp_trace_is_read_back_and_holds_no_pin(key):
    structlog.configure(processors=[log := structlog.testing.LogCapture()])
    async with rig(SimOsdp(1, key=key), keypad=True, trace=True) as site:
        await site.doors[0].poll()
        site.sims[0].press("7391#")
        site.line.inject(faults.FlipBit(), every=3)
        for _ in range(8):
            await site.doors[0].poll()
    pieces, _ = decoded("\n".join(map(json.dumps, log.entries)), "osdp")
    assert [piece for piece in pieces if piece.problem] == []
    assert any(piece.kind == "reply" and piece.frame is None for piece in pieces)
    assert [piece for piece in pieces if piece.command == "KEYPAD"] == []  # or it had its bytes


@each_model
async def test_no_late_or_damaged_reply_puts_a_key_in_it(variant):
    entries = []
    for seed in range(4):
        weather = (
            faults.Late(0.1 + seed % 9 / 10),
            faults.FlipBit(),
            faults.Truncate(),
            faults.Noise(),
        )
        entries += await traced(variant.sim(), *weather, seed=seed)
    shown, digits = repr(entries).replace(" ", ""), bytes(SECRET).hex().upper()
    pairs = [digits[at : at + 4] for at in range(0, 10, 2)]
    assert "byteshidden" in shown
    assert [p for p in pairs if p in shown or p.encode().hex().upper() in shown] == []
