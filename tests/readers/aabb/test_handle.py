"""What the CR500 and the SL500 share, on their simulators."""

import asyncio
from contextlib import suppress

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr import Key, Uid
from busmgr.readers.aabb import Cr500, Sl500
from busmgr.sim import MifareClassic, SimLine, faults, serve_pty, serve_tcp
from busmgr.sim.cards.ultralight import Ultralight
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from tests.support import KEY, hexes, rig

UID, LONG_UID = "1EA68671", "04112233445566"
SECRET = Key("A1B2C3D4E5F6")

in_virtual_time = pytest.mark.looptime


@pytest.fixture(params=[SimCr500, SimSl500])
def model(request):
    return request.param


@pytest.fixture
def card():
    return MifareClassic(UID)


def holding(sim, *cards):
    for card in cards:
        sim.present(card)
    return sim


async def select(door):
    await door.request()
    await door.select(await door.anticollision())


async def first_answered_poll(door):
    for _ in range(3):
        with suppress(busmgr.ReplyTimeoutError, busmgr.CorruptReplyError):
            return await door.poll()
    pytest.fail("the reader was not found again")


@in_virtual_time
class TestCards:
    @pytest.mark.parametrize("checksum", ["full", "without-code", "without-status", "status-only"])
    @pytest.mark.parametrize("status", [0x14, 0x0D])
    async def test_an_empty_poll_is_one_exchange(self, model, checksum, status):
        async with rig(model(failure_checksum=checksum, no_card_status=status)) as r:
            await r.door.poll()
            r.sim.commands.clear()
            assert [await r.door.poll() for _ in range(3)] == [None] * 3
        assert list(r.sim.commands) == ["rf_request"] * 3

    async def test_an_ultralight(self, model):
        async with rig(holding(model(), Ultralight(LONG_UID))) as r:
            assert (await r.door.poll()).uid == Uid(LONG_UID)
            async with r.door.hold():
                await r.door.request()
                assert await r.door.ultralight_select() == Uid(LONG_UID)
                await r.door.ultralight_write(5, b"page")
                assert await r.door.read_block(4) == bytes(4) + b"page" + bytes(8)

    async def test_an_ultralight_session(self, model):
        async with rig(holding(model(), Ultralight(LONG_UID))) as r, r.door.ultralight() as tag:
            await r.door.driver.write_page(5, b"page")
            assert await tag.read(5) == b"page"
            r.line.inject(faults.DropReply(), command="rf_ul_write")
            with pytest.raises(busmgr.OutcomeUnknownError):
                await r.door.driver.write_page(5, b"once")
        assert r.sim.commands.count("rf_ul_write") == 2

    @pytest.mark.parametrize(("page", "sent"), [(3, 1), (4, 3), (15, 3), (0x10, 1), (0x25, 1)])
    async def test_only_pages_that_are_plain_on_every_tag_are_written_again(
        self, model, page, sent
    ):
        async with rig(model()) as r:
            r.line.inject(faults.DropReply(), command="rf_ul_write")
            with pytest.raises(busmgr.OutcomeUnknownError if sent == 1 else TimeoutError):
                await r.door.ultralight_write(page, bytes(4))
        assert r.sim.commands.count("rf_ul_write") == sent

    async def test_a_ten_byte_uid_is_partial(self, model):
        async with rig(holding(model(), MifareClassic(LONG_UID + "778899"))) as r:
            assert (await r.door.poll()).partial
            with pytest.raises(busmgr.UnsupportedError, match="10-byte"):
                async with r.door.mifare(KEY):
                    pass

    async def test_a_second_cards_atqa_does_not_spoil_a_short_uid(self, model):
        async with rig(holding(model(), MifareClassic("F1020304"), Ultralight(LONG_UID))) as r:
            assert {(await r.door.poll()).uid for _ in range(4)} == {Uid("F1020304")}

    @pytest.mark.parametrize(("at_once", "before_transfer"), [(True, 70), (False, 100)])
    async def test_a_raw_debit_and_a_sessions(self, model, card, at_once, before_transfer):
        async with rig(holding(model(commits_at_once=at_once), card)) as r:
            await select(r.door)
            await r.door.authenticate(5, KEY)
            await r.door.init_value(5, 100)
            await r.door.decrement(5, 30)
            assert await r.door.read_value(5) == before_transfer
            await r.door.restore(5)
            await r.door.transfer(6)
            async with r.door.mifare(KEY) as session:
                assert await session.decrement(6, 1) == before_transfer - 1
        assert (card.value(5), card.value(6)) == (before_transfer, before_transfer - 1)

    async def test_a_trailer_is_written_once(self, model, card):
        async with rig(holding(model(), card)) as r:
            await select(r.door)
            await r.door.authenticate(7, KEY)
            r.line.inject(faults.DropReply(), command="rf_M1_write")
            with pytest.raises(busmgr.OutcomeUnknownError):
                await r.door.write_block(7, card.blocks[7])
        assert r.sim.commands.count("rf_M1_write") == 1

    async def test_stored_keys_outlast_a_restart_and_stay_out_of_traces(self, card):
        card.set_keys(1, SECRET, SECRET)
        with capture_logs() as logs:
            async with rig(holding(SimCr500(), card), trace=True) as r:
                await r.door.store_key(31, SECRET)
                r.sim.power_cycle()
                await select(r.door)
                await r.door.authenticate_stored(4, 31)
                await r.door.authenticate(4, SECRET)
                await r.door.read_block(7)
                with pytest.raises(busmgr.AuthenticationError):
                    await r.door.authenticate_stored(4, 0)
        assert "AA BB" in str(logs)
        assert "A1 B2 C3" not in str(logs)


@in_virtual_time
class TestTheAntenna:
    async def test_a_resting_card_outlasts_a_restart(self, model, card):
        async with rig(holding(model(antenna_starts_off=True), card)) as r:
            for _ in range(2):
                assert (await r.door.poll()).uid == Uid(UID)
                r.sim.power_cycle()

    async def test_a_restart_between_two_empty_polls(self, model, card):
        async with rig(model(antenna_starts_off=True)) as r:
            await r.door.poll()
            holding(r.sim, card).power_cycle()
            await asyncio.sleep(1)
            assert (await r.door.poll()).uid == Uid(UID)

    async def test_a_session_does_not_wait_for_the_refresh(self, model, card):
        async with rig(model(antenna_starts_off=True)) as r:
            await r.door.poll()
            holding(r.sim, card).power_cycle()
            async with r.door.mifare(KEY) as session:
                assert session.uid == Uid(UID)

    async def test_a_field_that_the_user_switched_off_stays_off(self, model, card):
        async with rig(holding(model(), card)) as r:
            await r.door.set_antenna(False)
            await asyncio.sleep(6)
            assert await r.door.poll() is None
            await r.door.set_antenna(True)
            assert (await r.door.poll()).uid == Uid(UID)


@in_virtual_time
class TestMatching:
    @pytest.mark.parametrize("anonymous", [False, True])
    @pytest.mark.parametrize(("address", "broadcast"), [(None, 0), (0, 0), (0xFFFF, 0xFFFF)])
    async def test_a_broadcast_takes_any_sender(self, model, address, broadcast, anonymous):
        sim = model(7, anonymous_broadcasts=anonymous, broadcast_address=broadcast)
        async with busmgr.open_bus(SimLine(sim), 19200) as bus:
            assert await model.handle(bus, address).read_address() == 7

    @pytest.mark.parametrize("echo", [None, "whole", "bytewise", "joined"])
    async def test_a_reply_that_equals_its_request(self, model, echo):
        async with rig(model(1), line_echo=echo) as r:
            await r.door.led("off")
            assert r.line.requests[-1] == r.line.replies[-1][1] == hexes("AABB060001000701 00 07")
            assert r.door.counters.retries == 0
            r.sim.power_off()
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.led("off")

    async def test_a_neighbours_card_is_not_ours(self, model, card):
        async with rig(model(1), holding(model(2), card)) as r:
            await r.doors[0].poll()
            await r.doors[1].request()
            r.line.inject(faults.Stray(), reader=r.sims[0])
            assert await r.doors[0].poll() is None
            assert r.doors[0].counters.stray_frames == 1

    async def test_a_late_block_is_not_taken_for_the_next(self, model, card):
        card.blocks[4], card.blocks[5] = b"4" * 16, b"5" * 16
        async with rig(holding(model(), card), retries=0) as r:
            await select(r.door)
            await r.door.authenticate(4, KEY)
            r.line.inject(faults.Late(0.2), times=1)
            with pytest.raises(busmgr.ReplyTimeoutError):
                await r.door.read_block(4)
            assert await r.door.read_block(5) == b"5" * 16

    @pytest.mark.parametrize("bit", range(8))
    @pytest.mark.parametrize("code", ["0C 02", "42 02", "05 04"])
    async def test_a_success_with_a_damaged_status_is_not_a_refusal(self, code, bit):
        class Obliging(SimSl500):
            def _obey(self, code, arguments):
                return (0, b"") if code[1] > 1 else super()._obey(code, arguments)

        async with rig(Obliging()) as r:
            await r.door.version()
            r.line.inject(faults.FlipBit(8 * 8 + bit))
            with pytest.raises(busmgr.OutcomeUnknownError):
                await r.door.raw(code)

    async def test_a_cr500_that_answers_any_address_works_alone(self, card):
        line = SimLine(holding(SimCr500(ignores_address=True), card))
        with capture_logs() as logs:
            async with busmgr.open_bus(line, 19200) as bus:
                assert (await Cr500(bus, 1).poll()).uid == Uid(UID)
        assert "reader ignores its address" in [entry["event"] for entry in logs]

    async def test_and_never_speaks_for_a_neighbour(self, card):
        line = SimLine(holding(SimCr500(ignores_address=True), card))
        async with busmgr.open_bus(line, 19200) as bus:
            for door in Cr500(bus, 1), Cr500(bus, 2):
                with pytest.raises(busmgr.ReplyTimeoutError, match="check the address"):
                    await door.poll()


@in_virtual_time
class TestANewAddress:
    @pytest.mark.parametrize(("old", "followed"), [(1, 0xAA), (None, None)])
    async def test_the_handle_goes_on_working(self, model, old, followed):
        async with busmgr.open_bus(SimLine(model(1)), 19200) as bus:
            door = model.handle(bus, old)
            await door.set_address(0xAA)
            assert (await door.read_address(), door.address) == (0xAA, followed)

    async def test_a_neighbours_is_refused(self, model):
        async with rig(model(1), model(2)) as r:
            with pytest.raises(busmgr.ConfigError, match="@2"):
                await r.door.set_address(2)
        assert not r.line.requests

    async def test_a_lost_acknowledgement_says_what_to_do(self, model):
        async with rig(model(1)) as r:
            r.line.inject(faults.DropReply(), command="rf_init_device_number")
            with pytest.raises(busmgr.OutcomeUnknownError, match="address=9"):
                await r.door.set_address(9)
        assert r.sim.commands.count("rf_init_device_number") == 1

    @pytest.mark.parametrize("address", [None, 0x5152])
    async def test_a_cr500_that_cannot_be_renumbered_says_so(self, address):
        async with busmgr.open_bus(SimLine(SimCr500(ignores_address=True)), 19200) as bus:
            door = Cr500(bus, address)
            with pytest.raises(busmgr.UnsupportedError, match="cannot be renumbered"):
                await door.set_address(9)
            assert (await door.read_address(), door.address) == (0x5152, address)


@in_virtual_time
class TestANewSpeed:
    @pytest.mark.parametrize("fault", [faults.Fault(), faults.DropReply(), faults.DropRequest()])
    async def test_the_port_follows(self, model, card, fault):
        async with rig(holding(model(), card)) as r:
            r.line.inject(fault, command="rf_init_com", times=1)
            await r.door.set_baudrate(115200)
            assert (r.sim.baudrate, r.bus.baudrate) == (115200, 115200)
            assert (await r.door.poll()).uid == Uid(UID)

    async def test_so_does_a_gateway_that_can(self, model):
        line = SimLine(sim := model())
        line.is_gateway = line.can_set_baudrate = True
        async with busmgr.open_bus(line, 19200) as bus:
            await model.handle(bus).set_baudrate(57600)
            assert (sim.baudrate, bus.baudrate) == (57600, 57600)

    async def test_it_is_restored_after_a_power_cut(self, model, card):
        async with rig(holding(model(), card)) as r:
            await r.door.set_baudrate(115200)
            r.sim.power_cycle()
            assert r.sim.baudrate == (19200 if model is SimSl500 else 115200)
            assert (await first_answered_poll(r.door)).uid == Uid(UID)
            assert (r.sim.baudrate, r.bus.baudrate) == (115200, 115200)

    async def test_a_reader_that_vanished_meanwhile_is_looked_for_at_both(self, model, card):
        async with rig(holding(model(), card)) as r:
            await r.door.version()
            deaf = r.line.inject(faults.DropReply())
            with pytest.raises(busmgr.OutcomeUnknownError, match="neither 19200 nor 57600"):
                await r.door.set_baudrate(57600)
            deaf.stop()
            assert (await first_answered_poll(r.door)).uid == Uid(UID)

    async def test_a_shared_line_needs_force(self, model):
        async with rig(model(1), model(2)) as r:
            with pytest.raises(busmgr.ConfigError, match="force=True"):
                await r.door.set_baudrate(57600)
            assert not r.line.requests
            with capture_logs() as logs:
                for door in r.doors:
                    await door.set_baudrate(57600, force=True)
            assert [entry["event"] for entry in logs].count("speed changed") == 2
            r.bus.set_baudrate(57600)
            assert [await door.read_address() for door in r.doors] == [1, 2]

    async def test_the_defaults_suit_the_slowest_speed(self, model, card):
        card.blocks[4] = b"\xaa" * 16
        async with rig(holding(model(device_time=0.1), card), baudrate=4800) as r:
            async with r.door.mifare(KEY) as session:
                assert await session.read(4) == b"\xaa" * 16
            assert r.door.counters.timeouts == 0


async def test_a_gateway_cannot_follow_a_new_speed():
    async with serve_tcp(SimLine(SimSl500())) as server, busmgr.open_bus(server.port, 19200) as bus:
        with pytest.raises(busmgr.UnsupportedError, match="gateway"):
            await Sl500(bus).set_baudrate(57600)


async def test_two_models_on_one_echoing_pseudo_terminal(card):
    line = SimLine(SimCr500(0xAA), holding(SimSl500(0xAA00), card), echo="whole")
    async with serve_pty(line) as pty, busmgr.open_bus(pty.port, 19200, allowance=2) as bus:
        empty, busy = Cr500(bus, 0xAA), Sl500(bus, 0xAA00)
        found = await asyncio.gather(empty.poll(), busy.poll())
        assert found == [None, busmgr.Card(Uid(UID))]
        await busy.set_address(2)
        async with busy.mifare(KEY) as session:
            await session.write(4, b"\xaa\xbb" * 8)
            assert await session.read(4) == b"\xaa\xbb" * 8
        assert [await empty.version(), await busy.version()] == ["CR500LR-1203", "SL500F-0608"]
