"""Readers that do all that their manual allows, and what Config must not disturb."""

import asyncio

import pytest

import busmgr
from busmgr.readers.rhmmf1rw import Status
from busmgr.sim import MifareClassic, SimRhmmf1rw, faults
from tests.support import KEY, now, polling, rig, scripted, until

pytestmark = pytest.mark.looptime


@pytest.fixture
def card():
    card = MifareClassic("1EA68671")
    card.set_value(5, 100)
    return card


@pytest.mark.parametrize("switch", ["slowest", "answers_after_pattern"])
async def test_a_slow_reader_needs_no_tuning(switch, card):
    async with rig(SimRhmmf1rw(**{switch: True})) as r:
        r.sim.present(card)
        started = now()
        await r.door.beep(1.5)
        assert now() - started > 0.7
        await r.door.reset_field(0.255)
        async with r.door.mifare(KEY) as session:
            assert await session.decrement(5, 30) == 70
        assert (r.sim.beeps, r.door.counters.timeouts) == (1, 0)


@pytest.mark.parametrize("status", [Status.MI_BITCOUNTERR, Status.MI_CRCERR, Status.MI_COLLERR])
async def test_a_card_at_the_edge_of_the_field_brings_no_error_and_no_config(status, card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        await r.door.poll()
        r.sim.radio_error = status
        assert [await r.door.poll() for _ in range(50)] == [None] * 50
    assert r.sim.commands.count("Config") == 1


async def test_a_damaged_debit_is_sent_again(card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        async with r.door.mifare(KEY) as session:
            await session.value(5)
            r.sim.damaged_requests = 2
            await r.door.change_value(5, -30)
    assert (card.value(5), r.sim.commands.count("Value")) == (70, 3)


@pytest.mark.parametrize("retries", [0, 2, 4])
@pytest.mark.parametrize("call", [lambda door: door.led("green"), lambda door: door.poll()])
@pytest.mark.parametrize("lost", ["Config", None])
async def test_a_withheld_result_costs_the_attempts_that_were_allowed(retries, call, lost):
    async with rig(SimRhmmf1rw(), retries=retries) as r:
        names = [lost] if lost else ["Clr_LED_Bit", "Request"]
        for name in names:
            r.line.inject(faults.DropReply(), command=name)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await call(r.door)
    assert sum(map(r.sim.commands.count, names)) == retries + 1


@pytest.mark.parametrize("unconfigured", ["error", "silent"])
async def test_a_command_that_meets_a_restart_is_not_overtaken(unconfigured):
    async with rig(SimRhmmf1rw(unconfigured=unconfigured)) as r:
        door = r.door
        await door.configure()
        r.sim.power_cycle()
        await asyncio.gather(door.led("green"), door.beep(), door.led("off"), door.standby())
    heard = [name for name in r.sim.commands if name != "Config"]
    assert heard[-4:] == ["Clr_LED_Bit", "Buzzer", "Set_LED_Bit", "Close"]
    assert (set(heard[:-4]), r.sim.led, r.sim.configured) == ({"Clr_LED_Bit"}, "off", False)


@pytest.mark.parametrize("trouble", ["reads lost", "signals lost", "unplugged"])
async def test_a_lost_debit_is_settled_by_a_card_that_is_still_authenticated(trouble, card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        async with r.door.mifare(KEY) as session:
            r.line.inject(faults.DropReply(), command="Value", times=1)
            debit = asyncio.create_task(session.decrement(5, 30))
            await until(lambda: "Value" in r.sim.commands)
            if trouble == "reads lost":
                r.line.inject(faults.DropReply(), command="Read", times=6)
            elif trouble == "signals lost":
                r.line.inject(faults.DropReply(), command="Buzzer", times=2)
                await r.door.beep()
            else:
                r.line.unplug()
                await asyncio.sleep(1)
                r.line.plug()
            assert await debit == 70
    assert (card.value(5), r.sim.commands.count("Config")) == (70, 1)


@pytest.mark.parametrize("unconfigured", ["no card", "error", "silent", "works", "wakes"])
@pytest.mark.parametrize("after", [0.1, 0.5, 0.85])
async def test_cards_are_seen_within_a_second_of_a_restart(unconfigured, after, card):
    async with rig(SimRhmmf1rw(unconfigured=unconfigured)) as r:
        async with polling(r.doors):
            await asyncio.sleep(after)
        r.sim.power_cycle()
        r.sim.present(card)
        async with asyncio.timeout(1):
            while await r.door.poll() is None:
                pass


async def test_a_short_uid_that_starts_with_the_cascade_tag():
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card := MifareClassic("88112233"))
        async with r.door.mifare(KEY, uid=card.uid) as session:
            assert (await session.read(0)).startswith(card.uid)


async def test_a_queued_poll_does_not_wake_a_reader_from_standby():
    async with rig(SimRhmmf1rw(unconfigured="wakes")) as r:
        await r.door.configure()
        await asyncio.gather(r.door.beep(), r.door.poll(), r.door.standby())
    assert not r.sim.field.on


async def test_a_result_that_we_did_not_ask_to_hear_is_not_ours():
    config = [("02", "06"), ("20 52 00 72 03", "02"), ("06", "20 00 00 20 03")]
    old_result = [("02", "06"), ("21 42 01 00 62 03", "21 00 04 1E A6 86 71 6A 03")]
    async with scripted(*config, *old_result) as bus:
        with pytest.raises(busmgr.ReplyTimeoutError, match="other requests"):
            await busmgr.Rhmmf1rw(bus).anticollision()
