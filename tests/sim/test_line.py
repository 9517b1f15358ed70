import asyncio

import pytest

import busmgr
from busmgr import Key
from busmgr.cards import AccessBits, Layout
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from busmgr.sim.cards.base import CardError
from busmgr.sim.field import Field
from tests.support import KEY, now, rig


@pytest.mark.looptime
async def test_bytes_take_their_time_on_the_wire():
    async with rig(SimRfidM1(), baudrate=9600) as r:
        began = now()
        await r.door.user_info()
        assert now() - began == pytest.approx((8 + 39) * 10 / 9600 + 0.002, abs=1e-5)


@pytest.mark.looptime
async def test_two_readers_with_one_address_collide():
    line = SimLine(SimRfidM1(1), SimRfidM1(1))
    async with busmgr.open_bus(line, retries=0) as bus:
        with pytest.raises(busmgr.BusmgrError, match="noise"):
            await busmgr.RfidM1(bus, 1).version()
    assert line.collisions == 1


@pytest.mark.looptime
async def test_a_fault_can_be_narrowed_and_stopped():
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r:
        loss = r.line.inject(faults.DropRequest(), reader=r.sim, command="SetLED", every=2)
        for door in r.doors * 3:
            await door.led("red")
            await door.version()
        loss.stop()
        await r.door.led("off")
    assert (loss.hits, [door.counters.timeouts for door in r.doors]) == (2, [2, 0])


@pytest.mark.looptime
async def test_a_booting_reader_is_deaf():
    async with rig(SimRfidM1()) as r:
        await r.door.led("green")
        r.sim.power_cycle(boot_time=1)
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.version()
        await asyncio.sleep(1)
        assert (await r.door.version(), r.sim.led) == ("RFID-M1 V2.10", "off")


def field_with(card):
    field = Field()
    field.cards.append(card)
    return field


def answers(field, wake_all):
    try:
        return bool(field.request(wake_all))
    except CardError:
        return False


def test_an_awake_card_ignores_every_other_request():
    field = field_with(MifareClassic("1EA68671"))
    assert [answers(field, True) for _ in range(4)] == [True, False, True, False]


def test_a_halted_card_answers_only_a_wake_up():
    field = field_with(MifareClassic("1EA68671"))
    field.activate()
    field.halt()
    assert [answers(field, wake_all) for wake_all in (False, False, True)] == [False, False, True]


def test_a_wrong_key_drops_the_card_out():
    card = MifareClassic("1EA68671")
    field = field_with(card)
    field.activate()
    with pytest.raises(CardError, match="WRONG_KEY"):
        card.authenticate(4, "A", bytes(6))
    with pytest.raises(CardError, match="SILENT"):
        field.selected(MifareClassic)


def test_a_readable_key_b_opens_nothing():
    card = MifareClassic("1EA68671")
    card.authenticate(4, "A", bytes(KEY))
    assert card.read(7).hex() == "000000000000ff078069ffffffffffff"
    card.authenticate(4, "B", bytes(KEY))
    with pytest.raises(CardError, match="DENIED"):
        card.read(4)


def test_a_purse_that_only_key_b_can_top_up():
    card, key_b = MifareClassic("1EA68671"), Key("B0B1B2B3B4B5")
    card.set_keys(1, KEY, key_b, AccessBits(data1=0b110, trailer=0b011))
    card.set_value(5, 10)
    card.authenticate(5, "A", bytes(KEY))
    card.decrement(5, 3)
    assert card.value(5) == 10
    card.transfer(5)
    with pytest.raises(CardError, match="DENIED"):
        card.increment(5, 1)
    card.authenticate(5, "B", bytes(key_b))
    card.increment(5, 1)
    card.transfer(5)
    assert card.value(5) == 8


def test_malformed_access_bits_destroy_a_sector():
    card = MifareClassic("1EA68671")
    card.authenticate(7, "A", bytes(KEY))
    card.write(7, bytes(KEY) + bytes(4) + bytes(KEY))
    with pytest.raises(CardError, match="DENIED"):
        card.read(4)


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize("uid", ["1EA68671", "04112233445566", "04112233045566"])
def test_a_dump_loads_as_the_same_card(uid, layout):
    card = MifareClassic(uid, layout)
    copy = MifareClassic.from_dump(b"".join(card.blocks))
    assert (copy.uid, copy.layout, copy.blocks) == (card.uid, layout, card.blocks)
