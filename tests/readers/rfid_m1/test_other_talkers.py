"""Whoever else talks on the line, a card is reported only by the handle of its own reader."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr.readers.rfid_m1.frames import encode_reply
from busmgr.sim import MifareClassic, SimRfidM1, faults
from tests.support import KEY, rig

pytestmark = [
    pytest.mark.looptime,
    pytest.mark.parametrize("echoes", [True, False], ids=["echo", "no echo"]),
]
CARD = MifareClassic("1EA68671")


async def cards_seen(door, polls=20):
    seen = set()
    for _ in range(polls):
        with suppress(busmgr.BusmgrError):
            seen.add(await door.poll())
        await asyncio.sleep(0.05)
    return {card.uid for card in seen if card}


def unaddressed(r):
    for door in r.doors:
        door.detach()
    return busmgr.RfidM1(r.bus)


@pytest.mark.parametrize("addressed", [True, False])
async def test_a_neighbours_reply_to_another_master(echoes, addressed):
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        door = r.door if addressed else unaddressed(r)
        for sequence in range(0x80, 0x100, 0x10):
            r.line.inject(faults.Stray(encode_reply(sequence, 7, 0, CARD.uid)))
        assert await cards_seen(door) == set()
        r.sim.present(own := MifareClassic("01020304"))
        assert await cards_seen(door) == {own.uid}


@pytest.mark.parametrize("address", [1, 7], ids=["same address", "unaddressed"])
@pytest.mark.parametrize("times", [(2, 2), (2, 10), (10, 2), (25, 2), (4, 2)])
@pytest.mark.parametrize("polls_before", [0, 5])
async def test_a_second_reader_that_answers_too(echoes, address, times, polls_before):
    async with rig(SimRfidM1(echoes_sequence=echoes, device_time=times[0] / 1000)) as r:
        door = r.door if address == 1 else unaddressed(r)
        await cards_seen(door, polls_before)
        other = SimRfidM1(address, echoes_sequence=echoes, device_time=times[1] / 1000)
        other.serial_number = b"OTHER..."
        r.line.add(other)
        await cards_seen(door, min(1, polls_before))
        other.present(CARD)
        assert await cards_seen(door) == set()
        with pytest.raises(busmgr.BusmgrError):
            async with door.mifare(KEY):
                pass
        other.power_off()
        r.sim.present(own := MifareClassic("01020304"))
        assert await cards_seen(door) == {own.uid}


async def test_the_error_names_the_readers(echoes):
    sims = SimRfidM1(1, echoes_sequence=echoes), SimRfidM1(7, device_time=0.01)
    async with rig(*sims) as r:
        with pytest.raises(busmgr.ConfigError, match="readers 1, 7 all answer"):
            await unaddressed(r).poll()


@pytest.mark.parametrize("was_a_neighbour", [True, False])
async def test_an_unaddressed_handle_takes_a_replacement_but_no_neighbour(echoes, was_a_neighbour):
    async with rig(SimRfidM1(echoes_sequence=echoes, device_time=0.01)) as r:
        door = unaddressed(r)
        await door.poll()
        other = r.line.add(SimRfidM1(7, echoes_sequence=echoes))
        await cards_seen(door, 2 * was_a_neighbour)
        r.sim.power_off()
        other.present(CARD)
        assert await cards_seen(door) == (set() if was_a_neighbour else {CARD.uid})


async def test_an_unaddressed_handle_follows_a_new_address(echoes):
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        door = unaddressed(r)
        await door.poll()
        await door.set_address(9)
        r.sim.present(CARD)
        assert ((await door.poll()).uid, door.counters.timeouts) == (CARD.uid, 0)


@pytest.mark.parametrize("delay", range(12))
async def test_old_replies_that_a_gateway_delivers_on_connecting(echoes, delay):
    old = b"".join(encode_reply(sequence, 1, 0, CARD.uid) for sequence in range(0x80, 0x100, 0x10))
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        asyncio.get_running_loop().call_later(delay / 1000, r.line.host.deliver, old)
        assert await cards_seen(r.door, 3) == set()


async def test_a_clean_line_pays_for_no_roll_call(echoes):
    async with rig(SimRfidM1(echoes_sequence=echoes)) as r:
        await cards_seen(r.door, 2)
        r.sim.present(CARD)
        r.sim.commands.clear()
        await r.door.poll()
    assert list(r.sim.commands) == ["MF_HLRequest", *["GetSerNum"] * (not echoes)]
