import pytest

import busmgr
from busmgr import Key, Uid
from busmgr.cards import Layout
from busmgr.sim import MifareClassic, SimRfidM1, faults
from tests.support import KEY, rig

pytestmark = pytest.mark.looptime


async def test_the_sequence_number_cycles():
    async with rig(SimRfidM1()) as r:
        for _ in range(9):
            await r.door.version()
    assert bytes(request[1] for request in r.line.requests).hex() == "8090a0b0c0d0e0f080"


async def test_an_empty_poll_settles_to_one_exchange():
    async with rig(SimRfidM1()) as r:
        await r.door.poll()
        r.sim.commands.clear()
        await r.door.poll()
    assert list(r.sim.commands) == ["MF_HLRequest"]
    assert r.door.counters.refusals == 3


@pytest.mark.parametrize("uid_format", ["bare", "counted", "padded", "zero-filled"])
@pytest.mark.parametrize(
    "uid",
    ["1EA68671", "04A68671", "04112233445566", "04112233440000", "07112233445566", "0A" * 10],
)
async def test_uids_of_every_size(uid, uid_format):
    async with rig(SimRfidM1(uid_format=uid_format)) as r:
        r.sim.present(MifareClassic(uid))
        assert [(await r.door.poll()).uid for _ in range(3)] == [Uid(uid)] * 3
        await r.door.halt()
        assert await r.door.hl_request() == Uid(uid)
        async with r.door.mifare(KEY) as session:
            assert (session.uid, session.layout) == (Uid(uid), Layout.CLASSIC_1K)


async def test_a_pinned_card_is_picked_out_of_several():
    cards = [MifareClassic(uid) for uid in ("04112233445566", "04112233445577", "F0000001")]
    async with rig(SimRfidM1()) as r:
        for card in cards:
            r.sim.present(card)
        for card in cards:
            async with r.door.mifare(KEY, uid=card.uid) as session:
                assert (await session.read(0)).startswith(card.uid)


@pytest.mark.parametrize("echoes", [True, False])
@pytest.mark.parametrize("delay", [0.15, 0.2, 0.3, 0.45, 0.8, 1.5])
async def test_a_late_block_never_answers_the_next_read(echoes, delay):
    card = MifareClassic("1EA68671")
    card.blocks[4:6] = b"4" * 16, b"5" * 16
    async with rig(SimRfidM1(echoes_sequence=echoes), retries=30) as r:
        r.sim.present(card)
        async with r.door.mifare(KEY) as session:
            r.line.inject(faults.Late(delay), command="MF_Read", times=1)
            blocks = [await session.read(block) for block in (4, 5, 4, 5)]
    assert blocks == [b"4" * 16, b"5" * 16] * 2


async def test_a_late_serial_number_is_not_taken_for_a_card():
    sim = SimRfidM1(echoes_sequence=False)
    async with rig(sim, retries=0, packet_timeout=0.2) as r:
        r.line.inject(faults.Late(0.3), times=1)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.identity()  # ten bytes, like a triple-size UID
        assert await r.door.poll() is None


async def test_a_reader_swapped_for_older_firmware_comes_back():
    async with rig(SimRfidM1()) as r:
        for _ in range(3):
            await r.door.version()
        r.sim.echoes_sequence = False
        answers = []
        for _ in range(30):
            try:
                answers.append(await r.door.version())
            except busmgr.ReplyTimeoutError:
                answers.clear()
    assert len(answers) > 15


async def test_high_level_commands_work_on_a_card_that_a_poll_left_awake():
    card, secret = MifareClassic("1EA68671"), Key("A1B2C3D4E5F6")
    card.set_keys(2, secret, secret)
    async with rig(SimRfidM1()) as r:
        r.sim.present(card)
        await r.door.poll()
        await r.door.store_key(2, secret)
        await r.door.hl_write(8, b"sixteen bytes...", uid=card.uid)
        await r.door.hl_init_value(2, 100)
        assert (await r.door.hl_decrement(2, 30)).value == 70
        assert (await r.door.hl_increment(2, 1)).value == 71
        assert (await r.door.hl_read(8)).data == b"sixteen bytes..."
        with pytest.raises(busmgr.NoCardError):
            await r.door.hl_decrement(2, 30, uid="01020304")
    assert (card.value(9), card.value(10)) == (71, 71)


async def test_the_handle_follows_a_new_address():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r:
        with pytest.raises(busmgr.ConfigError, match="duplicate address 2"):
            await r.door.set_address(2)
        await r.door.set_address(9)
        await r.door.led("red")
        assert (r.door.address, r.door.name, r.sim.address, r.sim.led) == (9, "rfid-m1@9", 9, "red")
        assert busmgr.RfidM1(r.bus, 1).address == 1


async def test_a_speed_change_is_refused_on_a_shared_line_and_waits_for_a_power_cycle():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r:
        with pytest.raises(busmgr.ConfigError, match="force=True"):
            await r.door.set_baudrate(9600)
        await r.door.set_baudrate(9600, force=True)
        assert await r.door.poll() is None
        r.sim.power_cycle()
        r.bus.set_baudrate(9600)
        assert await r.door.poll() is None


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("SetAddress", lambda m: m.set_address(5)),
        ("MF_Value", lambda m: m.decrement(5, 1)),
        ("MF_Transfer", lambda m: m.transfer(5)),
        ("MF_Write", lambda m: m.write_blocks(6, bytes(32))),
        ("MF_StoreKeyToEE", lambda m: m.store_key(1, KEY)),
        ("MF_HLDecrement", lambda m: m.hl_decrement(1, 1)),
        ("CMD_SLE_Gen", lambda m: m.transceive(b"\x01")),
        ("0xC0", lambda m: m.raw(0xC0)),
    ],
)
async def test_what_must_not_happen_twice_is_sent_once(command, call):
    async with rig(SimRfidM1()) as r:
        r.line.inject(faults.DropReply(), command=command)
        with pytest.raises(busmgr.OutcomeUnknownError):
            await call(r.door)
    assert r.sim.commands.count(command) == 1
