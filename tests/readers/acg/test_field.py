"""What a search meets on the air, and how long the simulator takes over it."""

import asyncio

import pytest

import busmgr
from busmgr import Card, Uid
from busmgr.readers.acg import Flag, Status
from busmgr.sim import MifareClassic, SimAcgDual, SimAcgDualAscii, SimLine, SmartCard, TypeBCard
from busmgr.sim.cards.smartcard import Phone
from tests.readers.acg.scripts import each_mode, found, frame, reader_playing
from tests.sites import managed
from tests.support import KEY, hexes, now, rig

pytestmark = pytest.mark.looptime

UID, SELECT_APDU = "1EA68671", "00A4040005F001020304"
each_model = pytest.mark.parametrize("model", [SimAcgDual, SimAcgDualAscii])


@pytest.mark.parametrize(
    "make",
    [
        lambda: [SimAcgDual(1)],
        lambda: [SimAcgDual(1), SimAcgDual(2)],
        lambda: [SimAcgDualAscii()],
    ],
    ids=["lone", "shared", "ascii"],
)
async def test_a_phone_is_one_tap(make):
    sim, *_ = sims = make()
    async with managed(SimLine(*sims)) as (_, events):
        await asyncio.sleep(3)
        for _ in range(2):
            await sim.tap(Phone(), seconds=5)
            await asyncio.sleep(3)
    kinds = [event.kind for event in events if event.kind.startswith("card")]
    assert kinds == ["card_arrived", "card_left"] * 2


async def test_a_phones_uid_is_new_at_each_select_and_a_card_beside_it_wins():
    async with rig(SimAcgDual(reports_collisions=True)) as r:
        r.sim.present(Phone())
        seen = {await r.door.poll() for _ in range(5)}
        assert len(seen) == 5 and all(card.is_random for card in seen)
        r.sim.present(card := MifareClassic("04112233445566"))
        assert (await r.door.poll()).uid == card.uid


@each_model
@pytest.mark.parametrize("letter", "CF")
async def test_a_radio_error_is_no_failed_poll(model, letter):
    async with rig(model(radio_errors=letter * 20)) as r:
        assert await r.door.poll() is None
        with pytest.raises(busmgr.errors.RadioError) as caught:
            await r.door.select()
        assert caught.value.status is Status(ord(letter))
        r.sim.present(MifareClassic(UID))
        r.sim.radio_errors = letter
        async with r.door.mifare(KEY) as card:
            assert card.uid == Uid(UID)


@each_mode
@pytest.mark.parametrize(
    ("reply", "card"),
    [
        ("02041122334402D0", Card(Uid("041122334402D0"))),
        ("02041122330802D0", Card(Uid("02041122330802D0"), "st")),
        ("07041122334402D0", Card(Uid("07041122334402D0"), "st")),
    ],
)
async def test_eight_bytes_under_extended_id(mode, reply, card):
    async with reader_playing(mode, *found(mode, reply), r0B="C1") as reader:
        assert await reader.select() == card


@pytest.mark.parametrize("kind", [SmartCard, TypeBCard])
async def test_the_pcb_goes_both_ways(kind):
    async with rig(SimAcgDual(needs_pcb=True)) as r:
        r.sim.present(kind(UID))
        await r.door.high_speed_select()
        for start, option in ("02", 0x1F), ("03", 0x0F), ("0A01", 0x0F):
            answer = await r.door.transceive(hexes(start + SELECT_APDU), option=option)
            assert answer == hexes(start + "9000")
        with pytest.raises(busmgr.NoCardError):
            await r.door.transceive(hexes(SELECT_APDU))


class Listener:
    baudrate = None

    def __init__(self, line):
        self.times = []
        line.attach_host(self)

    def deliver(self, data):
        self.times.append(now())


@pytest.mark.parametrize(
    ("card", "requests", "milliseconds", "switches"),
    [
        (None, [b"s"], 179, {}),
        (MifareClassic, [b"s"], 52.4, {}),
        (TypeBCard, [b"s"], 69.8, {}),
        (None, [b"h\x08"], 156, {}),
        (None, [b"m\r"], 114, {}),
        (None, [b"m\r"], 67, {"stored": {Flag.NO_MULTITAG_RESET: 1}}),
        (MifareClassic, [b"s", b"l\x01\xff\r", b"wv\x04\0\0\0\x09", b"-\x04\0\0\0\x01"], 18.4, {}),
        (None, [b"y\x14\x50"], 100, {}),
        (MifareClassic, [b"s"], 196, {"slow_search": True}),
        (None, [b"s"], 2, {"slow_search": False}),
        (None, [b"v"], 30, {"device_time": 0.03}),
    ],
)
async def test_the_simulator_takes_the_manuals_times(card, requests, milliseconds, switches):
    line = SimLine(sim := SimAcgDual(1, **switches), baudrate=460800)
    host = Listener(line)
    if card:
        sim.present(card(UID))
    for request in requests:
        began = now()
        line.from_host(frame(1, request))
        await asyncio.sleep(1)
    assert (host.times[-1] - began) * 1000 == pytest.approx(milliseconds + 0.4, abs=0.3)


async def test_a_flood_of_requests_leaves_the_simulator_a_bounded_backlog():
    line = SimLine(SimAcgDual(1), baudrate=115200)
    host = Listener(line)
    line.from_host(frame(1, b"s") * 300)
    await asyncio.sleep(60)
    assert 30 <= len(host.times) <= 34
