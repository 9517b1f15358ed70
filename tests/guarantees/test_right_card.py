"""A session is with one card, and a debit is claimed only on evidence."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr.sim import SimLine, SimRfidM1, faults
from tests.guarantees.tills import DEBITS, purse, swap, till
from tests.models import MODELS, each_model, each_variant
from tests.support import KEY, rig, until

pytestmark = pytest.mark.looptime


async def nested_session(door):
    async with door.mifare(KEY) as inner:
        await inner.value(5)


async def poll(door):
    await door.poll()


async def session_in_a_task(door):
    await asyncio.create_task(nested_session(door))


@each_model
@pytest.mark.parametrize("between", [nested_session, poll, session_in_a_task])
@pytest.mark.parametrize("read_first", [True, False])
async def test_a_session_never_debits_the_card_that_another_call_selected(
    variant, between, read_first
):
    pinned, other = purse(), purse("2B3C4D5E")
    async with till(variant, pinned) as r, r.door.mifare(KEY) as session:
        if read_first:
            await session.value(5)
        swap(r.sim, other)
        await between(r.door)
        with pytest.raises(busmgr.NoCardError):
            await session.decrement(5, 30)
        swap(r.sim, pinned)
        assert await session.decrement(5, 30) == 70
    assert (pinned.value(5), other.value(5)) == (70, 100)


@each_model
async def test_two_nested_sessions_move_money_between_the_cards_of_a_wallet(variant):
    payer, payee = purse(), purse("2B3C4D5E")
    async with till(variant, payer) as r:
        r.sim.present(payee)
        async with r.door.mifare(KEY, uid=payer.uid) as a, r.door.mifare(KEY, uid=payee.uid) as b:
            await asyncio.gather(a.decrement(5, 30), b.increment(5, 30), a.decrement(5, 1))
    assert (payer.value(5), payee.value(5)) == (69, 130)


@each_model
@pytest.mark.parametrize("next_card", [True, False])
async def test_a_shielded_debit_finishes_under_the_hold_or_fails(variant, next_card):
    async def charge():
        async with r.door.mifare(KEY) as session:
            debits.append(asyncio.ensure_future(session.decrement(5, 30)))
            await asyncio.shield(debits[-1])

    for delay in range(0, 200, 12):
        first, second, debits = purse(), purse("2B3C4D5E"), []
        async with till(variant, first) as r:
            cancelled = asyncio.create_task(charge())
            await until(debits.copy)
            await asyncio.sleep(delay / 1000)
            cancelled.cancel()
            if next_card:
                swap(r.sim, second)
            await asyncio.gather(cancelled, charge(), return_exceptions=True)
            told = await asyncio.gather(*debits, return_exceptions=True)
        if next_card:
            assert (told[1], second.value(5)) == (70, 70), delay
        else:
            assert (told, first.value(5)) == ([70, 40], 40), delay


async def test_an_operation_that_had_not_begun_when_its_block_ended_is_refused():
    async with till(MODELS[0], card := purse()) as r:
        async with r.door.mifare(KEY) as session:
            debits = asyncio.gather(
                *(session.decrement(5, 30) for _ in "12"), return_exceptions=True
            )
            await asyncio.sleep(0.001)
        begun, waiting = await debits
    assert (begun, type(waiting), card.value(5)) == (70, RuntimeError, 70)


async def test_a_vendors_command_that_outlives_its_hold_goes_before_the_next_session():
    async def next_customer():
        async with r.door.mifare(KEY) as session:
            await session.read(4)

    async with rig(SimRfidM1()) as r:
        r.sim.present(purse())
        async with r.door.hold():
            await r.door.version()
            r.line.inject(faults.DropRequest(), times=1)
            late = asyncio.create_task(r.door.set_user_info(bytes(32)))
            await asyncio.sleep(0)
        waiting = asyncio.create_task(next_customer())
        await asyncio.gather(late, waiting)
    commands = list(r.sim.commands)
    assert commands.index("SetUserInfo") < commands.index("REQA")


@each_variant
@pytest.mark.parametrize("away", [0.6, 2, 16])
@pytest.mark.parametrize(("lost", "elsewhere"), [(faults.DropRequest, -30), (faults.DropReply, 30)])
async def test_a_card_that_may_have_been_at_another_till_leaves_the_outcome_unknown(
    variant, away, lost, elsewhere
):
    async def go_elsewhere():
        await until(lambda: any(loss.hits for loss in losses))
        outage = r.line.inject(faults.DropRequest())
        r.sim.remove()
        await asyncio.sleep(away)
        card.set_value(5, card.value(5) + elsewhere)
        r.sim.present(card)
        outage.stop()

    async with till(variant, card := purse()) as r:
        losses = [r.line.inject(lost(), command=name, times=1) for name in DEBITS]
        trip = asyncio.create_task(go_elsewhere())
        with pytest.raises(busmgr.OutcomeUnknownError) as caught:
            async with r.door.mifare(KEY) as session:
                await session.decrement(5, 30)
        await trip
    error = caught.value
    assert (error.uid, error.block, error.before, error.after) == (card.uid, 5, 100, 70)


@each_variant
async def test_a_card_that_stayed_through_an_outage_settles_its_debit(variant):
    async def outage():
        await until(lambda: any(loss.hits for loss in losses))
        silence = r.line.inject(faults.DropRequest())
        await asyncio.sleep(1.5)
        silence.stop()

    async with till(variant, card := purse()) as r, r.door.mifare(KEY) as session:
        losses = [r.line.inject(faults.DropRequest(), command=name, times=1) for name in DEBITS]
        assert (await asyncio.gather(session.decrement(5, 30), outage()))[0] == 70
    assert card.value(5) == 70


async def test_a_debit_left_in_an_abandoned_gateway_connection_is_not_sent_again():
    class Gateway(SimLine):
        is_gateway = True

    async def redial():
        await until(lambda: loss.hits)
        line.unplug()
        line.plug()

    line = Gateway(sim := SimRfidM1())
    sim.present(purse())
    async with busmgr.open_bus(line) as bus, busmgr.RfidM1(bus).mifare(KEY) as session:
        loss = line.inject(faults.DropRequest(), command="MF_Transfer", times=1)
        with pytest.raises(busmgr.OutcomeUnknownError, match="gateway may yet"):
            await asyncio.gather(session.decrement(5, 30), redial())
    assert sim.commands.count("MF_Value") == 1


@each_model
async def test_a_minimum_refuses_an_overdraft_even_among_tasks(variant):
    async with till(variant, card := purse()) as r, r.door.mifare(KEY) as session:
        debits = (session.decrement(5, amount, minimum=0) for amount in (60, 60, 40))
        first, refused, last = await asyncio.gather(*debits, return_exceptions=True)
        with suppress(busmgr.NotAValueBlockError):
            await session.decrement(4, 1)
            pytest.fail("block 4 holds no value")
    assert (first, type(refused), refused.balance) == (40, busmgr.BalanceError, 40)
    assert last == card.value(5) == 0
