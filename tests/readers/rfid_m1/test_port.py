"""Outputs and inputs, which share one byte, and tags."""

import asyncio

import pytest

import busmgr
from busmgr.sim import SimRfidM1, Ultralight, faults
from tests.support import rig, scripted

pytestmark = pytest.mark.looptime


@pytest.fixture(params=[True, False], ids=["echo", "no echo"])
def sim(request):
    return SimRfidM1(echoes_sequence=request.param)


def levels_sent(line):
    return [request[6] for request in line.requests if request[3] == 0x21]


async def test_literal_bytes():
    async with scripted(
        ("02 80 01 21 02 00 04 A6 03", "02 80 01 01 00 80 03"),
        ("02 90 01 22 01 00 B2 03", "02 90 01 02 00 81 12 03"),
    ) as bus:
        door = busmgr.RfidM1(bus, 1)
        await door.output(2, True)
        assert await door.inputs() == (True, *[False] * 6, True)


async def test_calls_at_once_keep_each_others_bits(sim):
    async with rig(sim) as r:
        r.line.inject(faults.DropReply(), command="SetPort", every=2)
        door = r.door
        await asyncio.gather(
            door.set_port(0xF0), door.output(0, True), door.output(7, False), door.output(1, True)
        )
    assert sim.port == 0x73
    assert sim.outputs[:3] == (True, True, False)


@pytest.mark.parametrize("separate", [True, False])
async def test_an_input_is_never_written_back(separate):
    async with rig(SimRfidM1(separate_inputs=separate)) as r:
        r.sim.inputs[1] = True
        assert (await r.door.inputs())[:2] == (False, True)
        await r.door.output(0, True)
        assert (await r.door.inputs())[:2] == (not separate, True)
    assert r.sim.port == 0x01


@pytest.mark.parametrize("on", [True, False])
async def test_a_call_that_failed_switches_nothing_on_later(sim, on):
    async with rig(sim) as r:
        await r.door.output(0, not on)
        sim.power_off()
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.output(0, on)
        sim.power_on()
        await r.door.output(1, True)
    assert sim.port == 0x02


async def test_an_off_that_was_never_sent_still_counts(sim):
    async with rig(sim) as r:
        await r.door.output(0, True)
        r.line.unplug()
        with pytest.raises(busmgr.LineDownError):
            await r.door.output(0, False)
        r.line.plug()
        await r.bus.wait_until_up()
        await r.door.output(1, True)
    assert levels_sent(r.line) == [0x01, 0x02]


async def test_a_restart_keeps_what_was_asked_for_and_no_more(sim):
    async with rig(sim) as r:
        await r.door.output(3, True)
        await r.door.output(0, True, seconds=1)
        sim.power_off()
        await asyncio.sleep(10)
        sim.power_on()
        r.line.requests.clear()
        await asyncio.sleep(10)
        await r.door.output(1, True)
    assert set(levels_sent(r.line)) == {0x08, 0x0A}


async def test_a_tags_pages(sim):
    tag = Ultralight("04112233445566")
    async with rig(sim) as r:
        sim.present(tag)
        async with r.door.ultralight(uid=tag.uid) as session:
            await r.door.driver.write_page(5, b"page")
            assert await session.read(5) == b"page"
            r.line.inject(faults.DropReply(), command="MF_Write")
            with pytest.raises(busmgr.OutcomeUnknownError):
                await r.door.driver.write_page(6, b"once")
    assert (tag.pages[5:8], sim.commands.count("MF_Write")) == ([b"page", b"once", bytes(4)], 2)
