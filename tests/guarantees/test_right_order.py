"""One reader's commands take effect in the order in which they were issued."""

import asyncio

import pytest

import busmgr
from busmgr.sim import SimCr500, SimRfidM1, faults
from tests.guarantees.tills import purse
from tests.models import each_model, each_variant
from tests.support import KEY, polling, rig

pytestmark = pytest.mark.looptime

each_loss = pytest.mark.parametrize(
    "fault",
    [faults.DropReply(), faults.DropRequest(), faults.Late(0.15)],
    ids=lambda it: type(it).__name__,
)


@each_variant
@each_loss
@pytest.mark.parametrize("losses", [1, 2])
@pytest.mark.parametrize("set_up", [True, False])
async def test_a_retried_on_never_overtakes_a_newer_off(variant, fault, losses, set_up):
    async with rig(variant.sim()) as r:
        if set_up:
            await r.door.led("off")
        r.line.inject(fault, times=losses)
        _, off = await asyncio.gather(
            r.door.led("green"), r.door.led("off"), return_exceptions=True
        )
        await asyncio.sleep(5)
    assert off is None and r.sim.led != "green"


@each_loss
async def test_a_retried_write_never_overtakes_a_newer_one(fault):
    async with rig(SimRfidM1(1), SimRfidM1(2)) as r, polling(r.doors):
        await asyncio.sleep(0.1)
        r.line.inject(fault, command="SetUserInfo", times=2)
        await asyncio.gather(*(r.door.set_user_info(letter * 32) for letter in (b"a", b"b", b"c")))
        assert await r.door.user_info() == b"c" * 32


@pytest.mark.parametrize("offset", range(8))
async def test_a_single_command_does_not_pass_a_sequence_that_waits_for_a_poll(offset):
    async with rig(SimCr500(1)) as r, polling(r.doors):
        r.sim.present(purse())
        await asyncio.sleep(0.5 + offset * 0.007)
        r.sim.commands.clear()
        await asyncio.gather(r.door.set_antenna(True), r.door.read_address())
    commands = list(r.sim.commands)
    assert commands.index("rf_antenna_sta") < commands.index("rf_get_device_number")


@each_model
async def test_detaching_fails_the_waiting_calls_and_sends_none_of_them(variant):
    async with rig(variant.sim()) as r:
        await r.door.led("off")
        await asyncio.sleep(0.1)
        calls = [asyncio.create_task(r.door.led("green")) for _ in range(20)]
        await asyncio.sleep(0.0001)
        r.door.detach()
        _, *waiting = await asyncio.gather(*calls, return_exceptions=True)
        sent = len(r.line.requests)
        await asyncio.sleep(1)
    assert len(r.line.requests) == sent
    assert all("detached" in str(error) for error in waiting)


async def test_detaching_ends_a_session_and_those_that_wait_for_it():
    async def second_session():
        async with r.door.mifare(KEY):
            pytest.fail("it was let in")

    async with rig(SimRfidM1()) as r:
        r.sim.present(card := purse())
        waiting = asyncio.create_task(second_session())
        async with r.door.mifare(KEY) as session:
            r.door.detach()
            with pytest.raises(busmgr.LineDownError, match="detached"):
                await session.decrement(5, 30)
            with pytest.raises(busmgr.LineDownError, match="detached"):
                await waiting
    assert card.value(5) == 100


async def test_a_reply_owed_to_a_detached_handle_does_not_answer_its_successor():
    async with rig(SimCr500(1)) as r:
        r.sim.present(card := purse())
        card.blocks[4] = b"4" * 16
        async with r.door.mifare(KEY) as session:
            await session.read(6)
        await r.door.version()
        r.line.inject(faults.Late(0.2), times=1)
        with pytest.raises(busmgr.ReplyTimeoutError), busmgr.timing(retries=0):
            await r.door.read_block(4)
        r.door.detach()
        assert await busmgr.Cr500(r.bus, 1).read_block(6) == bytes(16)
