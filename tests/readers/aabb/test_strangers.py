"""Other readers and other controllers on a line: their cards are never reported as ours."""

import asyncio
from contextlib import asynccontextmanager, suppress
from itertools import cycle
from random import Random

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr import Uid
from busmgr.readers.aabb import frames
from busmgr.sim import MifareClassic, SimLine, faults
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from tests.readers.aabb.test_handle import holding
from tests.support import hexes

pytestmark = pytest.mark.looptime

OURS, THEIRS = Uid("1EA68671"), Uid("BADBAD00")
MODEL, ANTENNA, HALT, REQUEST, ANTICOLLISION = (
    frames.encode_reply(9, hexes(code), 0, data)
    for code, data in [
        ("0401", b"CR500LR-1203"),
        ("0C01", b""),
        ("0402", b""),
        ("0102", b"\4\0"),
        ("0202", THEIRS),
    ]
)
POLL = [HALT, REQUEST, ANTICOLLISION]

each_handle = pytest.mark.parametrize(
    ("model", "address"), [(SimCr500, None), (SimCr500, 1), (SimSl500, None), (SimSl500, 1)]
)


@asynccontextmanager
async def door_on(line, address):
    async with busmgr.open_bus(line, 19200) as bus:
        yield line.readers[0].handle(bus, address)


@asynccontextmanager
async def overhearing(line, replies, pause):
    """As from a gateway that passes each reply to all its clients."""

    async def talk():
        for reply in cycle(replies):
            await asyncio.sleep(pause())
            line.host.deliver(reply)

    talking = asyncio.create_task(talk())
    try:
        yield
    finally:
        talking.cancel()
        await asyncio.wait([talking])


async def cards_seen(door, seconds):
    seen = set()
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while True:
                with suppress(busmgr.ReplyTimeoutError, busmgr.CorruptReplyError):
                    seen.add((card := await door.poll()) and card.uid)
                await asyncio.sleep(0.02)
    return seen - {None}


@each_handle
@pytest.mark.parametrize("pause", [0.005, 0.04])
@pytest.mark.parametrize("state", ["alive", "dies", "dead from the start"])
async def test_another_controllers_replies(model, address, state, pause):
    line, random = SimLine(sim := holding(model(1), MifareClassic(OURS))), Random(1)
    async with door_on(line, address) as door:
        if state != "dead from the start":
            await door.poll()
        if state != "alive":
            sim.power_off()
        async with overhearing(line, [MODEL, ANTENNA, *POLL], lambda: random.uniform(0, 2 * pause)):
            assert await cards_seen(door, 15) == ({OURS} if state == "alive" else set())
        sim.power_on()
        assert await cards_seen(door, 7) == {OURS}


@pytest.mark.parametrize("replies", [[MODEL], [MODEL] * 9 + POLL, [MODEL, HALT, *POLL]], ids=len)
@pytest.mark.parametrize("pause", [0.05, 0.2])
async def test_they_do_not_teach_that_a_dead_cr500_ignores_its_address(replies, pause):
    (sim := SimCr500(1)).power_off()
    async with door_on(line := SimLine(sim), 1) as door, overhearing(line, replies, lambda: pause):
        assert await cards_seen(door, 60) == set()
        assert door.driver.senders.own == 1


@pytest.mark.parametrize("address", [None, 1])
async def test_a_reader_that_joins_does_not_take_over_from_ours(address):
    line = SimLine(sim := SimCr500(1))
    async with door_on(line, address) as door:
        await door.poll()
        other = SimCr500(9, ignores_address=True, device_time=0.04)
        line.add(holding(other, MifareClassic(THEIRS)))
        with capture_logs() as logs:
            assert await cards_seen(door, 2) == set()
            sim.power_off()
            assert await cards_seen(door, 20) == set()
        assert door.online is False
    assert [entry["its_id"] for entry in logs if "its_id" in entry] == [9]


@pytest.mark.parametrize("delays", [(0.002, 0.05), (0.05, 0.002), (0.002, 0.1), (0.002, 0.03)])
async def test_an_unaddressed_handle_does_not_choose_between_two_readers(delays):
    ours, other = (SimSl500(n, device_time=delay) for n, delay in enumerate(delays, 1))
    async with door_on(SimLine(ours, holding(other, MifareClassic(THEIRS))), None) as door:
        with pytest.raises(busmgr.ReplyTimeoutError, match="more than one reader"):
            await door.poll()
        assert await cards_seen(door, 10) == set()


@each_handle
@pytest.mark.parametrize("old", [[MODEL], [MODEL, ANTENNA, *POLL], POLL], ids=len)
async def test_old_replies_on_connecting(model, address, old):
    line = SimLine(holding(model(1), MifareClassic(OURS)))
    line.inject(faults.Stray(b"".join(old)), times=1)
    async with door_on(line, address) as door:
        assert await cards_seen(door, 2) == {OURS}


@each_handle
async def test_a_strangers_uid_in_place_of_a_lost_one(model, address):
    class Swap(faults.Fault):
        def distort(self, reply, reader, random):
            return [faults.Burst(reply[0].pause, ANTICOLLISION)]

    line = SimLine(holding(model(1), MifareClassic(OURS)))
    line.inject(Swap(), command="rf_anticoll", every=2)
    async with door_on(line, address) as door:
        assert await cards_seen(door, 3) == {OURS}


async def test_an_unaddressed_handle_follows_a_replacement():
    line = SimLine(old := SimSl500(1))
    async with door_on(line, None) as door:
        await door.poll()
        old.power_off()
        await cards_seen(door, 3)
        line.add(holding(SimSl500(2), MifareClassic(OURS)))
        assert await cards_seen(door, 5) == {OURS}


@pytest.mark.parametrize("address", [None, 0x5152])
async def test_an_id_that_varies_by_command_is_learnt(address):
    line = SimLine(sim := SimCr500(varying_ids=True))
    async with door_on(line, address) as door:
        await door.led("red")
        await door.store_key(1, busmgr.Key("A0A1A2A3A4A5"))
        async with asyncio.timeout(0.05):
            await door.led("green")
        assert (sim.led, door.counters.timeouts) == ("green", 0)


async def test_but_not_on_a_shared_line():
    async with door_on(SimLine(SimCr500(1, varying_ids=True)), 1) as door:
        busmgr.Cr500(door.bus, 2)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await door.led("red")
