"""Dead readers, lost lines, and who may share a line."""

import asyncio
from itertools import pairwise

import pytest

import busmgr
from busmgr import RfidM1
from busmgr.bus.addressing import Address
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from tests.support import KEY, now, polling, rig

pytestmark = pytest.mark.looptime


async def test_a_refusal_is_proof_of_life():
    async with rig(SimRfidM1()) as r:
        with pytest.raises(busmgr.ReaderError):
            await r.door.sam_reset()
    assert (r.door.online, r.door.counters.refusals) == (True, 1)


async def test_dead_readers_get_a_tenth_of_the_line_and_come_back():
    async with rig(*(SimRfidM1(address) for address in range(1, 9))) as r:
        dead, healthy = r.doors[:3], r.doors[3]
        for sim in r.sims[:3]:
            sim.power_off()
        async with polling(r.doors) as polls:
            await asyncio.sleep(5)
            assert [door.online for door in r.doors] == [False] * 3 + [True] * 5
            before = sum(door.counters.busy_seconds for door in dead)
            polls.clear()
            await asyncio.sleep(20)
            assert 1.5 < sum(door.counters.busy_seconds for door in dead) - before < 2.1
            assert polls[healthy] > 0.89 * 20 / (5 * 0.0034)
            r.sim.power_on()
            await asyncio.sleep(3)
            assert r.door.online


@pytest.mark.parametrize(("neighbours", "tries"), [(0, 3), (1, 1)])
async def test_a_command_to_a_dead_reader_is_not_retried_at_a_neighbours_cost(neighbours, tries):
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r, polling(r.doors[1 : 1 + neighbours]):
        r.sim.power_off()
        for _ in range(3):
            before = r.door.counters.timeouts
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.led("red")
        assert r.door.counters.timeouts - before == tries


async def test_a_session_under_way_keeps_its_retries_when_its_reader_goes_offline():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r, polling(r.doors[1:]):
        r.sim.present(MifareClassic("1EA68671"))
        async with r.door.mifare(KEY) as card:
            r.line.inject(faults.DropReply(), reader=r.sim, times=7)
            assert await card.read(4) == bytes(16)


async def test_at_most_one_probe_a_round():
    sims = [SimRfidM1(address, device_time=0.045) for address in range(1, 25)]
    async with rig(*sims) as r, polling(r.doors):
        for sim in sims[:4]:
            sim.power_off()
        await asyncio.sleep(30)
        r.line.requests.clear()
        await asyncio.sleep(20)
    probes = [at for at, request in enumerate(r.line.requests) if request[2] <= 4]
    assert len(probes) > 10
    assert min(later - earlier for earlier, later in pairwise(probes)) >= 19


async def test_an_unplugged_line_fails_fast_and_heals():
    async with rig(SimRfidM1()) as r:
        await r.door.version()
        calls = asyncio.gather(r.door.transfer(5), r.door.transfer(6), return_exceptions=True)
        await asyncio.sleep(0.001)
        r.line.unplug()
        in_flight, queued = await calls
        assert (type(in_flight), type(queued)) == (busmgr.OutcomeUnknownError, busmgr.LineDownError)
        await asyncio.sleep(60)
        began = now()
        with pytest.raises(busmgr.LineDownError, match="unplugged"):
            await r.door.version()
        assert (now(), r.bus.is_up, r.door.online) == (began, False, True)
        r.line.plug()
        await r.bus.wait_until_up()
        assert now() - began <= 3
        assert await r.door.version()


async def test_a_flapping_port_is_reopened_ever_more_slowly():
    class Flapping(SimLine):
        opens = 0

        async def connect(self, receiver, settings):
            self.opens += 1
            asyncio.get_running_loop().call_later(0.01, lambda: (self.unplug(), self.plug()))
            return await super().connect(receiver, settings)

    line = Flapping()
    async with busmgr.open_bus(line):
        await asyncio.sleep(60)
    assert 20 <= line.opens <= 26


async def test_a_silent_gateway_is_redialled_without_a_fuss():
    class Gateway(SimLine):
        is_gateway = True

        async def connect(self, receiver, settings):
            silence.stop()
            return await super().connect(receiver, settings)

    line = Gateway(SimRfidM1())
    silence = line.inject(faults.DropRequest())
    async with busmgr.open_bus(line, retries=20) as bus:
        silence = line.inject(faults.DropRequest())
        began = now()
        with pytest.raises(busmgr.ReplyTimeoutError), busmgr.timing(retries=0):
            await RfidM1(bus, 9).version()
        assert await RfidM1(bus, 1).version()
        assert 2 < now() - began < 3
        assert bus.is_up


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [(1, 1, "duplicate address 1"), (1, None, "alone"), (None, 1, "alone"), (0, 1, "alone")],
)
async def test_readers_that_cannot_be_told_apart_are_refused(first, second, message):
    bus = busmgr.open_bus(SimLine())
    door = RfidM1(bus, first)
    with pytest.raises(busmgr.ConfigError, match=message):
        RfidM1(bus, second)
    door.detach()
    assert RfidM1(bus, second).address == second


async def test_protocols_have_addresses_of_their_own_unless_one_shuns_the_other():
    assert Address("a", 1).clash_with(Address("b", 1)) is None
    assert Address("a", 1).clash_with(Address("b", 2, {"a": "why not"})) == "why not"


@pytest.mark.parametrize(
    "options",
    [
        {"baudrate": 0},
        {"parity": "mark"},
        {"echo": "maybe"},
        {"packet_timeout": 0},
        {"byte_timeout": float("nan")},
        {"retries": -1},
        {"turnaround": -1},
    ],
)
async def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        busmgr.open_bus("/dev/null", **options)
