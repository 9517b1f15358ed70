"""Following a live line, in virtual time."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace
from random import Random

import pytest

import busmgr
from busmgr.cli.captures.recording import Recording
from busmgr.commissioning.captures.changes import Changes
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.captures.listener import Listener
from busmgr.sim import SimLine, SimOsdp
from tests.commissioning.captures.reading import SECRET, conversation, decoded, joined, toolkit_of
from tests.models import each_model
from tests.readers.osdp.rigs import plain_and_secure, rig
from tests.support import hexes

pytestmark = pytest.mark.looptime

POLL, NOBODY = "AABB06000300010252 52", "AABB06000300010214 14"
TAP = f"{POLL} AABB0800030001020004 0004 AABB05000300020203 AABB0A0003000202001EA686714C"


@asynccontextmanager
async def listening(model):
    """A function that puts bytes on the line, and all that is made of them."""
    line, pieces, remarks = SimLine(), [], []
    line.listener = Listener(toolkit_of(model), pieces.extend)
    task = asyncio.create_task(line.listener.listen(busmgr.open_bus(line), remarks.append))
    await asyncio.sleep(0.001)
    line.remarks = remarks
    yield line, pieces
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert (list(line.requests), line.host) == ([], None)


def essence(pieces):
    return [replace(piece, time=None, delay=None, line=None) for piece in pieces]


@each_model
async def test_it_decodes_as_decode_does_however_the_bytes_are_split(variant, tmp_path):
    stream, random = joined(await conversation(sim := variant.sim())), Random(1)
    async with listening(model := sim.handle.model) as (line, pieces):
        at = 0
        while at < len(stream):
            line.host.deliver(stream[at : (at := at + random.randint(1, 24))])
            await asyncio.sleep(random.choice([0.001, 0.03]))
        assert len(pieces) > 20  # shown as they come, though the line was never quiet
    assert essence(pieces) == list(Decoder(toolkit_of(model)).pieces(stream))

    with Recording(str(tmp_path / "saved"), {"model": model}, force=False) as recording:
        recording.add(pieces)
    again, remarks = decoded(saved := recording.path.read_text(), model)
    for field in "kind", "command", "address", "size", "offset", "time", "problem":
        assert [getattr(p, field) for p in again] == [getattr(p, field) for p in pieces]
    digits = bytes(SECRET)[:2].hex().upper()
    assert digits not in saved.replace(" ", "") and digits.encode().hex(" ") not in saved
    assert remarks == []


@plain_and_secure
async def test_it_follows_an_osdp_panel_without_showing_a_pin(key):
    async with rig(SimOsdp(1, key=key), line_echo="whole", keypad=True) as site:
        heard, deliver = bytearray(), site.line._to_host
        site.line._to_host = lambda data: (heard.extend(data), deliver(data))
        await site.doors[0].poll()
        site.sims[0].press("7391#")
        for _ in range(6):
            await site.doors[0].poll()
    async with listening("osdp") as (line, pieces):
        line.host.deliver(bytes(heard))
    assert [piece for piece in pieces if piece.problem or not piece.command] == []
    assert {piece.frame for piece in pieces if piece.command == "KEYPAD"} == {None}


async def test_a_frame_that_a_gateway_holds_up_is_waited_for_but_not_for_ever():
    async with listening("sl500") as (line, pieces):
        line.host.deliver(hexes(POLL)[:6])
        await asyncio.sleep(1)
        line.host.deliver(hexes(POLL)[6:] + hexes(NOBODY)[:6])
        await asyncio.sleep(2)
        assert [(piece.kind, piece.size) for piece in pieces] == [("request", 10), ("unknown", 6)]


async def test_endless_noise_is_never_hoarded():
    async with listening("sl500") as (line, pieces):
        for sent in range(1000, 41_000, 1000):
            line.host.deliver(b"\x55" * 1000)
            await asyncio.sleep(0.05)
            assert sent - sum(piece.size for piece in pieces) < 10_000
    assert sum(piece.size for piece in pieces) == 40_000


async def test_a_lost_port_is_reopened():
    async with listening("sl500") as (line, pieces):
        line.host.deliver(hexes(POLL))
        line.unplug()
        await asyncio.sleep(5)
        line.plug()
        await asyncio.sleep(2)
        line.host.deliver(hexes(TAP))
    assert [piece.kind for piece in pieces] == ["request", *["request", "reply"] * 2]
    assert [remark.split()[:3] for remark in line.remarks[1:]] == [
        *(["The", "port", "was"], ["Listening", "again."])
    ]


async def test_a_long_capture_keeps_its_latest_traffic_in_files_that_decode_takes(tmp_path):
    pieces, _ = decoded(f"{POLL} {NOBODY} " * 100 + TAP)
    with Recording(str(tmp_path / "saved"), {}, force=False, most=2000) as recording:
        recording.add(pieces)
    older, latest = recording.older.read_bytes(), recording.path.read_bytes()
    assert len(latest) <= 2000 and 1500 < len(older) <= 2000
    assert decoded(older + latest)[0][-1].value == "1EA68671"
    assert len(list(tmp_path.iterdir())) == 2


async def test_changes_show_every_tap_whole_and_one_idle_poll_after_it():
    pieces, _ = decoded((f"{POLL} {NOBODY} " * 5 + f"{TAP} {TAP} ") * 2 + POLL)
    changes = Changes()
    shown = [*changes.filter(pieces), *changes.flush()]
    replies = [piece.value or piece.status[:7] for piece in shown if piece.kind == "reply"]
    assert replies == ["no card", "4", "1EA68671"] * 2
    assert shown[-1] is pieces[-1]  # it went unanswered, which is news
