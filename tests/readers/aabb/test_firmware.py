"""The ways in which real CR500s and SL500s differ from their manuals, and from each other."""

import asyncio

import pytest

import busmgr
from busmgr import Uid
from busmgr.cli.simulator.site import SimSite
from busmgr.sim import MifareClassic, SimLine, faults, serve_pty
from busmgr.sim.cards.iso15693 import Iso15693Tag
from busmgr.sim.cards.st import Srix4k
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from tests.readers.aabb.test_handle import holding
from tests.support import KEY, hexes, now, polling, rig

UID, LONG_UID, TAG = "1EA68671", "04112233445566", "78563412000104E0"
SET_UP = "04 01", "08 01", "0C 01"

in_virtual_time = pytest.mark.looptime
each_model = pytest.mark.parametrize("model", [SimCr500, SimSl500])


def site_with(**keys):
    reader = {"line": "lobby", "model": "cr500", **keys}
    return busmgr.Manager.from_dict({"lines": {"lobby": {"port": "x"}}, "readers": {"a": reader}})


@in_virtual_time
@each_model
class TestUids:
    @pytest.mark.parametrize("uid", [UID, LONG_UID])
    async def test_whole_ones_from_anticollision(self, model, uid):
        async with rig(holding(model(whole_uids=True), MifareClassic(uid))) as r:
            assert [(await r.door.poll()).uid for _ in range(3)] == [Uid(uid)] * 3
            async with r.door.mifare(KEY, uid=uid) as session:
                assert await session.read(4) == bytes(16)

    async def test_a_short_one_that_begins_with_88(self, model):
        async with rig(holding(model(), MifareClassic("88112233"))) as r:
            assert [(await r.door.poll()).uid for _ in range(3)] == [Uid("88112233")] * 3
            async with r.door.mifare(KEY, uid="88112233") as session:
                assert not session.card.partial
                assert await session.read(4) == bytes(16)

    @pytest.mark.parametrize("atqa", [0x0004, 0x0044])
    async def test_the_start_of_a_long_one_never_passes_for_it(self, model, atqa):
        class Unable(model):
            def _obey(self, code, arguments):
                return (0x0A, b"") if code == b"\x12\x02" else super()._obey(code, arguments)

        (card := MifareClassic(LONG_UID)).atqa = atqa
        async with rig(holding(Unable(), card)) as r:
            assert await r.door.poll() is None

    async def test_select_says_what_to_use_for_a_long_one(self, model):
        async with rig(model()) as r:
            with pytest.raises(ValueError, match="ultralight_select"):
                await r.door.select(LONG_UID)


@in_virtual_time
@each_model
class TestFailures:
    @pytest.mark.parametrize("status", [0x0A, 0x17, 0x3F])
    async def test_a_card_at_the_fields_edge_is_no_failed_poll(self, model, status):
        async with rig(holding(model(edge_status=status), MifareClassic(UID))) as r:
            await r.door.poll()
            r.sim.commands.clear()
            assert [await r.door.poll() for _ in range(3)] == [None] * 3
            assert set(r.sim.commands) == {"rf_request", "rf_anticoll"}
            r.sim.edge_status = None
            assert (await r.door.poll()).uid == Uid(UID)

    async def test_status_0a_is_worded_by_its_command(self, model):
        async with rig(model(failure_status=0x0A)) as r:
            assert await r.door.poll() is None
            with pytest.raises(busmgr.ReaderError, match="rf_M1_read failed") as caught:
                await r.door.read_block(4)
            assert (caught.value.status, "anticollision" in str(caught.value)) == (0x0A, False)
            with pytest.raises(busmgr.NoCardError, match="anticollision or select failed"):
                await r.door.select(UID)

    async def test_a_beep_may_be_answered_when_it_ends(self, model):
        async with rig(model(answers_after_beep=True)) as r:
            began = now()
            await r.door.beep(0.5)
            assert (now() - began > 0.5, r.sim.beeps, r.door.counters.timeouts) == (True, 1, 0)

    async def test_readers_that_take_all_the_time_allowed_need_no_tuning(self, model):
        sims = [holding(model(n, device_time=0.1), MifareClassic(LONG_UID)) for n in (1, 2)]
        async with rig(*sims) as r:
            for door in r.doors * 2:
                assert (await door.poll()).uid == Uid(LONG_UID)
            assert r.bus.counters.timeouts == 0


@in_virtual_time
class TestTags:
    async def test_too_few_blocks(self):
        async with rig(holding(SimSl500(most_blocks=2), Iso15693Tag(TAG))) as r:
            assert len(await r.door.iso15693_read(TAG, 0, 2, option=True)) == 10
            for ask in r.door.iso15693_read, r.door.iso15693_block_security:
                with pytest.raises(busmgr.CorruptReplyError):
                    await ask(TAG, 0, 4)

    async def test_a_write_that_comes_back_changed(self):
        async with rig(holding(SimSl500(echoes_writes=True), Srix4k("11223344551802D0"))) as r:
            await r.door.st_select()
            await r.door.srix4k_write(0, bytes(4))
            with pytest.raises(busmgr.OutcomeUnknownError):
                await r.door.srix4k_write(0, b"ones")  # its bits can only be cleared

    async def test_a_poll_makes_three_attempts_in_all(self):
        async with rig(SimSl500(variant="D")) as r:
            await r.door.poll()
            lost = r.line.inject(faults.DropReply())
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.poll()
            assert lost.hits == 3


@in_virtual_time
@each_model
class TestSetUp:
    @pytest.mark.parametrize("address", [None, 1])
    @pytest.mark.parametrize("silent_to", [*zip(SET_UP), SET_UP], ids=str)
    async def test_polls_do_without_its_replies(self, model, silent_to, address):
        sim = holding(model(1, silent_to=silent_to, antenna_starts_off=True), MifareClassic(UID))
        async with busmgr.open_bus(line := SimLine(sim), 19200) as bus:
            door = model.handle(bus, address)
            assert (await door.poll()).uid == Uid(UID)
            line.inject(faults.DropReply(), command="rf_anticoll", times=1)
            assert (await door.poll()).uid == Uid(UID)
            sim.power_off()
            async with polling([door]):
                await asyncio.sleep(3)
            assert door.online is False
            sim.power_on()
            async with polling([door]):
                await asyncio.sleep(3)
            assert (await door.poll()).uid == Uid(UID)

    async def test_an_empty_model_string(self, model):
        async with rig(holding(model(model_name=""), MifareClassic(UID))) as r:
            assert ((await r.door.poll()).uid, await r.door.version()) == (Uid(UID), "")

    @pytest.mark.parametrize("lost", [1, 2])
    async def test_lost_replies_are_not_taken_for_such_firmware(self, model, lost):
        async with rig(model()) as r:
            r.line.inject(faults.DropReply(), command="rf_get_model", times=lost)
            await r.door.poll()
            assert not r.door.driver.set_up.unanswered

    async def test_a_dead_reader_costs_no_more_for_it(self, model):
        async with rig(model()) as r:
            r.sim.power_off()
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.led("red")
            assert len(r.line.requests) == 3


@in_virtual_time
@each_model
class TestARestart:
    @pytest.mark.parametrize(("readers", "baudrate"), [(1, 19200), (32, 19200)])
    async def test_hides_cards_for_about_a_second(self, model, readers, baudrate):
        sims = [model(n + 1, antenna_starts_off=True) for n in range(readers)]
        async with rig(*sims, baudrate=baudrate) as r, polling(r.doors):
            await asyncio.sleep(4)
            for sim in sims[:4] * (4 if readers == 1 else 1):
                await asyncio.sleep(0.37)
                sim.power_cycle()
                await asyncio.sleep(1.6 if readers > 1 else 1.05)
                assert sim.field.on

    async def test_is_guarded_against_by_about_one_exchange_a_second(self, model):
        async with rig(model(1), model(2)) as r, polling(r.doors):
            await asyncio.sleep(1)
            r.sim.commands.clear()
            await asyncio.sleep(10)
        assert 9 <= len(r.sim.commands) - r.sim.commands.count("rf_request") <= 13

    async def test_a_field_that_another_program_left_off(self, model):
        (sim := holding(model(), MifareClassic(UID))).field.switch(False)
        async with rig(sim) as r:
            assert (await r.door.poll()).uid == Uid(UID)


@in_virtual_time
async def test_an_sl500f_that_restarts_between_empty_polls_gets_its_mode_back():
    async with busmgr.open_bus(SimLine(sim := SimSl500()), 19200) as bus:
        door = busmgr.Sl500(bus, families=["iso15693"])
        await door.poll()
        holding(sim, Iso15693Tag(TAG)).power_cycle()
        await asyncio.sleep(1)
        assert (await door.poll()).uid == Uid(TAG)


async def test_an_er302_from_its_config():
    config = site_with(address=0xFFFF, led_values={"red": 2, "green": 1}).config
    line = SimSite(config).lines["lobby"]
    async with serve_pty(line) as pty, busmgr.open_bus(pty.port, 19200, allowance=0.5) as bus:
        await busmgr.Cr500(bus, **config.readers["a"].handle_options).led("green")
    assert line.requests[-1] == hexes("AABB 0600 FFFF 0701 01 07")
    assert (line.readers[0].led, line.replies[-1][1]) == ("green", hexes("AABB0600FFFF07010006"))


@pytest.mark.parametrize(
    "values", [1, {"green": 1}, {"red": 1, "blue": 2}, {"red": 1, "green": "2"}, [1, 2]], ids=str
)
def test_bad_led_values_are_named(values):
    with pytest.raises(busmgr.ConfigError, match=r"readers\.a.*led_values"):
        site_with(led_values=values)
