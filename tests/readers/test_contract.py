"""The common handle, the same on every model."""

import asyncio

import pytest

import busmgr
from busmgr import Key, Uid
from busmgr.cards import AccessBits, Layout
from busmgr.sim import MifareClassic, faults, serve_pty, serve_tcp
from busmgr.sim.line import SimLine
from tests.models import each_variant
from tests.support import KEY, handle_for, rig

UID, LONG_UID = "1EA68671", "04112233445566"
DATA = bytes(range(0xA0, 0xB0))
SECRET = Key("A1B2C3D4E5F6")


@pytest.fixture
def card():
    return MifareClassic(UID)


@each_variant
@pytest.mark.looptime
class TestInVirtualTime:
    async def test_version_is_text(self, variant):
        async with rig(variant.sim()) as r:
            version = await r.door.version()
        assert version.isprintable() and version.strip()

    async def test_a_resting_card_is_seen_by_every_poll(self, variant, card):
        async with rig(variant.sim()) as r:
            assert await r.door.poll() is None
            r.sim.present(card)
            assert {(await r.door.poll()).uid for _ in range(10)} == {Uid(UID)}
            r.sim.remove()
            assert await r.door.poll() is None

    async def test_of_two_cards_the_same_one_keeps_winning(self, variant, card):
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            r.sim.present(MifareClassic("2B000001"))
            assert len({(await r.door.poll()).uid for _ in range(6)}) == 1

    async def test_a_long_uid_is_whole_or_marked_partial(self, variant):
        async with rig(variant.sim()) as r:
            r.sim.present(MifareClassic(LONG_UID))
            seen = [await r.door.poll() for _ in range(3)]
        whole = variant.reads_long_uids
        expected = (Uid(LONG_UID), False) if whole else (Uid("88041122"), True)
        assert [(card.uid, card.partial) for card in seen] == [expected] * 3

    async def test_led(self, variant):
        async with rig(variant.sim()) as r:
            for colour in variant.colours:
                await r.door.led(colour)
                assert r.sim.led == colour
            with pytest.raises(ValueError, match="colour"):
                await r.door.led("blue")

    async def test_beep(self, variant):
        async with rig(variant.sim()) as r:
            if variant.has_buzzer:
                await r.door.beep()
                assert r.sim.beeps == 1
            else:
                with pytest.raises(busmgr.UnsupportedError):
                    await r.door.beep()

    async def test_blocks_and_values(self, variant, card):
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            await r.door.poll()
            async with r.door.mifare(KEY) as session:
                assert session.uid == Uid(UID)
                await session.write(4, DATA)
                await session.set_value(9, 100)
                assert await session.read(4) == DATA
                assert await session.decrement(9, 30) == 70
                assert await session.increment(9, 5) == 75
                assert await session.decrement(9, 80) == -5
                assert await session.value(9) == -5
            assert (await r.door.poll()).uid == Uid(UID)
        assert card.blocks[4] == DATA
        assert card.blocks[9].hex() == "fbffffff04000000fbffffff09f609f6"

    async def test_a_session_with_a_long_uid(self, variant):
        card = MifareClassic(LONG_UID)
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            if not variant.reads_long_uids:
                with pytest.raises(busmgr.UnsupportedError):
                    async with r.door.mifare(KEY):
                        pass
                return
            async with r.door.mifare(KEY, uid=LONG_UID) as session:
                await session.write(8, DATA)
        assert card.blocks[8] == DATA

    async def test_the_big_sectors_of_a_4k_card(self, variant):
        card = MifareClassic(UID, Layout.CLASSIC_4K)
        card.set_keys(36, SECRET, SECRET)
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                session.use_key(SECRET, sector=36)
                for block in 127 - 1, 131, 200, 254:
                    await session.write(block, DATA)
                with pytest.raises(ValueError, match="trailer"):
                    await session.write(143, DATA)
        assert [n for n, block in enumerate(card.blocks) if block == DATA] == [126, 131, 200, 254]

    async def test_no_card(self, variant):
        async with rig(variant.sim()) as r:
            with pytest.raises(busmgr.NoCardError):
                async with r.door.mifare(KEY):
                    pass

    async def test_a_pinned_session_refuses_another_card(self, variant, card):
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            with pytest.raises(busmgr.NoCardError):
                async with r.door.mifare(KEY, uid="01020304"):
                    pass

    async def test_a_session_stays_with_its_card(self, variant, card):
        other = MifareClassic("01020304")
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                await session.read(4)
                r.sim.remove()
                r.sim.present(other)
                with pytest.raises(busmgr.NoCardError):
                    await session.write(4, DATA)
                r.sim.remove()
                r.sim.present(card)
                await session.write(4, DATA)
        assert (card.blocks[4], other.blocks[4]) == (DATA, bytes(16))

    async def test_a_wrong_key_spoils_only_its_sector(self, variant, card):
        card.set_keys(2, SECRET, SECRET)
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                with pytest.raises(busmgr.AuthenticationError, match="sector 2"):
                    await session.read(8)
                assert await session.read(4) == bytes(16)

    async def test_changing_keys_and_using_key_b(self, variant, card):
        key_b = Key("B0B1B2B3B4B5", kind="B")
        only_b_writes = AccessBits(0b100, 0b100, 0b100, 0b011)
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                await session.change_keys(1, SECRET, key_b, only_b_writes)
                assert await session.access_bits(1) == only_b_writes
                with pytest.raises(busmgr.ReaderError):
                    await session.write(4, DATA)
            async with r.door.mifare(key_b) as session:
                await session.write(4, DATA)
        assert card.blocks[7].hex() == "a1b2c3d4e5f678778869b0b1b2b3b4b5"
        assert card.blocks[4] == DATA

    async def test_a_refused_debit_changes_nothing(self, variant, card):
        card.set_value(5, 100)
        card.set_keys(1, KEY, KEY, AccessBits(data1=0b010))
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                with pytest.raises(busmgr.ReaderError):
                    await session.decrement(5, 1)
                with pytest.raises(busmgr.ReaderError, match="not a value block"):
                    await session.decrement(4, 1)
        assert card.value(5) == 100

    @pytest.mark.parametrize("fault", [faults.DropReply(), faults.DropRequest(), faults.Late(0.15)])
    async def test_a_debit_survives_a_loss_at_any_step(self, variant, fault):
        for step in range(1, 50):
            card = MifareClassic(UID)
            card.set_value(5, 100)
            async with rig(variant.sim()) as r:
                r.sim.present(card)
                await r.door.version()
                loss = r.line.inject(fault, every=step, times=1)
                async with r.door.mifare(KEY) as session:
                    assert await session.decrement(5, 30) == 70, step
            assert card.value(5) == 70, step
            if not loss.hits:
                return
        pytest.fail("the debit takes more steps than were tried")

    async def test_a_card_pulled_during_a_debit_is_never_misreported(self, variant):
        outcomes = set()
        for step in range(1, 30):
            card = MifareClassic(UID)
            card.set_value(5, 100)
            async with rig(variant.sim()) as r:
                r.sim.present(card)
                async with r.door.mifare(KEY) as session:
                    r.line.inject(faults.PullCard(), every=step, times=1)
                    try:
                        outcome = await session.decrement(5, 30)
                    except (busmgr.OutcomeUnknownError, busmgr.NoCardError) as error:
                        outcome = type(error)
            outcomes.add((outcome, card.value(5)))
        unknown = {(busmgr.OutcomeUnknownError, 70), (busmgr.OutcomeUnknownError, 100)}
        assert outcomes - unknown == {(70, 70), (busmgr.NoCardError, 100)}
        assert (busmgr.OutcomeUnknownError, 70) in outcomes

    async def test_polls_wait_for_a_session(self, variant, card):
        async with rig(variant.sim()) as r:
            r.sim.present(card)
            async with r.door.mifare(KEY) as session:
                await session.read(4)
                heard = len(r.line.requests)
                poll = asyncio.create_task(r.door.poll())
                await asyncio.sleep(1)
                assert (poll.done(), len(r.line.requests)) == (False, heard)
            assert (await poll).uid == Uid(UID)

    async def test_a_silent_reader_times_out_and_recovers(self, variant, card):
        async with rig(variant.sim()) as r:
            await r.door.poll()
            r.sim.power_off()
            for _ in range(3):
                with pytest.raises(busmgr.ReplyTimeoutError, match=r.door.name):
                    await r.door.poll()
            assert r.door.online is False
            r.sim.power_on()
            r.sim.present(card)
            assert (await r.door.poll()).uid == Uid(UID)
            assert r.door.online is True


@each_variant
@pytest.mark.parametrize("serve", [serve_pty, serve_tcp])
async def test_over_a_real_port(variant, serve, card):
    sim = variant.sim()
    line = SimLine(sim)
    sim.present(card)
    async with serve(line) as server, busmgr.open_bus(server.port, line.baudrate) as bus:
        door = handle_for(bus, sim)
        assert (await door.poll()).uid == Uid(UID)
        async with door.mifare(KEY) as session:
            await session.set_value(5, 100)
            assert await session.decrement(5, 30) == 70
    assert card.value(5) == 70
