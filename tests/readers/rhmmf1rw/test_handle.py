"""Config, standby, and the vendor's commands against the simulator."""

import asyncio

import pytest
import structlog

import busmgr
from busmgr import Key
from busmgr.cards import Layout, blocks_of
from busmgr.readers.rhmmf1rw import Rhmmf1rw, Status
from busmgr.sim import MifareClassic, faults
from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw
from tests.support import KEY, rig

pytestmark = pytest.mark.looptime

SECRET = Key("A1B2C3D4E5F6")
DATA = bytes(range(16))


@pytest.fixture
def card():
    return MifareClassic("1EA68671")


@pytest.fixture(params=["no card", "error", "silent", "works", "wakes"])
def sim(request):
    return SimRhmmf1rw(unconfigured=request.param)


async def select(door):
    await door.reset_field()
    await door.request()
    await door.select(await door.anticollision())


async def test_an_empty_poll_is_one_exchange(sim):
    async with rig(sim) as r:
        for _ in range(10):
            await r.door.poll()
    assert list(sim.commands) == ["Config", *["Request"] * 11]


async def test_a_resting_card_outlasts_a_restart(sim, card):
    async with rig(sim) as r:
        sim.present(card)
        for _ in range(3):
            assert (await r.door.poll()).uid == card.uid
            sim.power_cycle()


async def test_a_restart_that_swallowed_an_stx_is_mended_in_the_same_poll(sim, card):
    async with rig(sim) as r:
        await r.door.poll()
        sim.power_cycle(boot_time=0.05)
        sim.present(card)
        assert (await r.door.poll()).uid == card.uid


async def test_a_restart_between_two_empty_polls(sim, card):
    async with rig(sim) as r:
        await r.door.poll()
        sim.power_cycle()
        sim.present(card)
        if sim.unconfigured == "no card":  # it gives no sign, so only the refresh can help
            await asyncio.sleep(0.8)
        assert (await r.door.poll()).uid == card.uid


async def test_commands_and_sessions_outlast_a_restart(sim, card):
    async with rig(sim) as r:
        await r.door.poll()
        sim.power_cycle()
        await r.door.led("green")
        assert sim.led == "green"
        sim.power_cycle()
        sim.present(card)
        async with r.door.mifare(KEY) as session:
            await session.write(4, DATA)
            sim.power_cycle()
            assert await session.read(4) == DATA


async def test_a_poll_ends_though_every_first_stx_is_lost():
    async with rig(SimRhmmf1rw()) as r:
        r.line.inject(faults.DropReply(), times=1)
        r.line.inject(faults.DropReply(), every=4)
        async with asyncio.timeout(5):
            assert await r.door.poll() is None


async def test_the_refresh_leaves_the_led_as_it_was():
    async with rig(SimRhmmf1rw(config_resets_led=True)) as r:
        await r.door.led("green")
        await asyncio.sleep(6)
        await r.door.poll()
    assert (r.sim.commands.count("Config"), r.sim.led) == (2, "green")


@pytest.mark.parametrize("sleep", [Rhmmf1rw.standby, lambda door: door.reset_field(0)])
@pytest.mark.parametrize("wake", [Rhmmf1rw.configure, Rhmmf1rw.reset_field])
async def test_a_field_that_the_user_switched_off_stays_off(sim, card, sleep, wake):
    async with rig(sim) as r:
        sim.present(card)
        await r.door.poll()
        await sleep(r.door)
        sim.commands.clear()
        for _ in range(3):
            assert await r.door.poll() is None
            await asyncio.sleep(6)
        with pytest.raises(busmgr.NoCardError, match="configure"):
            async with r.door.mifare(KEY):
                pass
        sim.power_off()
        for _ in range(3):
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.poll()
        sim.power_on()
        assert (await r.door.poll(), r.door.online, list(sim.commands)) == (None, True, [])
        await wake(r.door)
        assert (await r.door.poll()).uid == card.uid


async def test_version_needs_a_live_reader():
    async with rig(SimRhmmf1rw()) as r:
        r.sim.eeprom[:16] = DATA
        assert await r.door.version() == "RHMMF1RW 000102030405060708090A0B0C0D0E0F"
        r.sim.power_off()
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.version()


@pytest.mark.parametrize("numbering", ["card", "fours"])
@pytest.mark.parametrize("first", [33, 39])
async def test_all_forty_sectors(numbering, first):
    card = MifareClassic("1EA68671", Layout.CLASSIC_4K)
    async with rig(SimRhmmf1rw(sector_numbering=numbering)) as r:
        r.sim.present(card)
        async with r.door.mifare(KEY) as session:
            for sector in first, *range(40):
                await session.write(blocks_of(sector)[1], DATA)
            session.use_key(SECRET)
            with pytest.raises(busmgr.AuthenticationError, match="sector 38"):
                await session.read(blocks_of(38)[0])
    assert card.blocks.count(DATA) == 40


async def test_a_pinned_card_is_picked_out_from_behind_a_long_uid(card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        r.sim.present(MifareClassic("04112233445566"))
        async with r.door.mifare(KEY, uid=card.uid) as session:
            await session.write(4, DATA)
        with pytest.raises(busmgr.UnsupportedError, match="more than 4 bytes"):
            async with r.door.mifare(KEY, uid="04112233445566"):
                pass
    assert card.blocks[4] == DATA


async def test_stored_keys_work_at_once_and_stay_out_of_traces(card):
    card.set_keys(2, SECRET, SECRET)
    with structlog.testing.capture_logs() as logs:
        async with rig(SimRhmmf1rw(), trace=True) as r:
            r.sim.present(card)
            await r.door.store_key(2, SECRET)
            await select(r.door)
            await r.door.authenticate_stored(2)
            await r.door.authenticate(2, SECRET)
            await r.door.authenticate_stored(2, 2)
            await r.door.write_block(8, DATA)
            assert await r.door.check_write(card.uid, 8, DATA) is True
            assert await r.door.check_write(card.uid, 9, DATA) is False
    assert "AuthKey" in str(logs)
    assert "A1 B2" not in str(logs)


async def test_value_commands(card):
    card.set_value(4, 100)
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        await select(r.door)
        await r.door.authenticate_stored(1)
        await r.door.increment(4, 5)
        await r.door.transfer(5)
        await r.door.decrement(5, 1)
        await r.door.transfer(5)
        await r.door.restore(5)
        await r.door.transfer(6)
        assert [card.value(block) for block in (4, 5, 6)] == [100, 104, 104]
        await r.door.change_value(4, -10, to=5)
        await r.door.copy_value(5, 6)
    assert [card.value(block) for block in (4, 5, 6)] == [100, 90, 90]


async def test_a_trailer_is_written_once(card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        await select(r.door)
        await r.door.authenticate_stored(1)
        r.line.inject(faults.DropReply(), command="Write")
        with pytest.raises(busmgr.OutcomeUnknownError):
            await r.door.write_block(7, card.blocks[7])
    assert r.sim.commands.count("Write") == 1


async def test_a_second_card_can_be_made_an_error(card):
    async with rig(SimRhmmf1rw()) as r:
        r.sim.present(card)
        r.sim.present(MifareClassic("01020304"))
        await r.door.request()
        with pytest.raises(busmgr.ReaderError) as caught:
            await r.door.guarded_anticollision()
    assert caught.value.status is Status.MI_COLLERR


async def test_the_eeprom_keeps_its_contents(sim):
    async with rig(sim) as r:
        await r.door.write_eeprom(0x6D, b"nineteen bytes long")
        sim.power_cycle()
        assert await r.door.read_eeprom(0x6D, 19) == b"nineteen bytes long"
