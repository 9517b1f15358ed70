import asyncio
from contextlib import asynccontextmanager, suppress
from copy import deepcopy

import pytest

import busmgr
from busmgr.readers.acg import AccessRights, Communication, DesfireStatus, DesKey, KeySettings
from busmgr.sim import MifareClassic, faults
from busmgr.sim.cards.desfire import Desfire
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from tests.models import VARIANTS, each_of
from tests.support import rig

pytestmark = pytest.mark.looptime

each_acg = each_of([variant for variant in VARIANTS if variant.name.startswith("acg")])
each_mode = pytest.mark.parametrize("model", [SimAcgDual, SimAcgDualAscii], ids=["binary", "ascii"])

UID, AID, ZEROS = "04453101366E10", b"\x01\x02\x03", DesKey(bytes(16))
PURSE, LOG = 1, 2


@asynccontextmanager
async def purse(sim):
    """A session in an application that has 100 in a value file, and an empty record file."""
    sim.present(card := Desfire(UID))
    async with rig(sim, baudrate=115200) as r, r.door.desfire() as session:
        await session.create_application(AID)
        await session.select_application(AID)
        await session.authenticate(0, ZEROS)
        await session.create_value_file(PURSE, 100)
        await session.create_record_file(LOG, 4, 10)
        files = card.applications[AID].files
        r.committed = lambda: (files[PURSE].value, files[LOG].records)
        sim.commands.clear()
        yield r, session


async def pay(session):
    async with session.transaction():
        await session.debit(PURSE, 30)
        await session.write_record(LOG, b"fare")


@each_acg
async def test_a_transaction_commits_at_its_end(variant):
    async with purse(variant.sim(needs_high_speed_select=True)) as (r, session):
        await pay(session)
        async with session.transaction():
            assert await session.value(PURSE) == 70
        assert await session.read_records(LOG) == [b"fare"]
    assert r.committed() == (70, [b"fare"])


@each_mode
@pytest.mark.parametrize("error", [KeyError, asyncio.CancelledError])
async def test_an_exception_aborts(model, error):
    async with purse(model()) as (r, session):
        with pytest.raises(error):
            async with session.transaction():
                await session.debit(PURSE, 50)
                raise error
        assert r.sim.commands[-1] == "DESFire Abort Transaction"
        await pay(session)
    assert r.committed() == (70, [b"fare"])


@each_mode
@pytest.mark.parametrize(
    "fault", [faults.DropReply(), faults.DropRequest(), faults.Late(0.7), faults.PullCard()]
)
async def test_a_payment_is_whole_or_absent_after_a_loss_at_any_step(model, fault):
    paid, unpaid, outcomes = (70, [b"fare"]), (100, []), set()
    for step in range(1, 12):
        async with purse(model()) as (r, session):
            r.line.inject(fault, every=step, times=1)
            try:
                await pay(session)
                allowed = [paid]
            except busmgr.OutcomeUnknownError as error:
                allowed = [paid, unpaid] if "Commit" in error.command else [unpaid]
            except busmgr.NoCardError:
                allowed = [unpaid]
        assert r.committed() in allowed, step
        for name in "Debit", "Write", "Commit Transaction":
            assert r.sim.commands.count(f"DESFire {name}") <= 1
        outcomes.add(r.committed()[0])
    assert outcomes == {70, 100}


async def test_a_debit_repeated_by_the_caller_is_not_committed():
    async with purse(SimAcgDual()) as (r, session):
        r.line.inject(faults.DropReply(), command="DESFire Debit", times=1)
        with pytest.raises(busmgr.ReaderError, match="all of it was aborted"):
            async with session.transaction():
                for _ in range(2):
                    with suppress(busmgr.OutcomeUnknownError):
                        await session.debit(PURSE, 30)
        assert r.committed() == (100, [])
        await pay(session)
        assert await session.value(PURSE) == 70


async def test_a_card_that_is_silent_at_the_commit_may_have_committed():
    async with purse(SimAcgDual()) as (r, session):
        await session.debit(PURSE, 30)
        r.sim.remove()
        with pytest.raises(busmgr.OutcomeUnknownError, match="next tap"):
            await session.commit()


async def test_misuse():
    async with purse(SimAcgDual()) as (_, session):
        with pytest.raises(busmgr.ReaderError, match="LINEAR_RECORD"):
            await session.write(LOG, b"fare")
        async with session.transaction():
            with pytest.raises(RuntimeError, match="one application"):
                await session.select_application(AID)
            with pytest.raises(RuntimeError, match="under way"):
                await pay(session)
    with pytest.raises(RuntimeError, match="over"):
        await session.value(PURSE)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.authenticate(14, ZEROS),
        lambda s: s.authenticate(0, bytes(16)),
        lambda s: s.authenticate(0, DesKey(bytes(24))),
        lambda s: s.select_application("0102"),
        lambda s: s.create_application(AID, 0x0F),
        lambda s: s.create_application(AID, KeySettings(change_keys_with=14)),
        lambda s: s.create_data_file(16, 1),
        lambda s: s.create_data_file(8, 1, backup=True),
        lambda s: s.create_data_file(0, 1, access=AccessRights(read="anyone")),
        lambda s: s.create_value_file(0, -1),
        lambda s: s.create_record_file(0, 0, 1),
        lambda s: s.read(0, -1),
        lambda s: s.write(0, "text"),
        lambda s: s.write(0, b"ab", 2**24 - 1),
        lambda s: s.debit(PURSE, -1),
        lambda s: s.value(16),
    ],
)
async def test_a_bad_argument_sends_nothing(call):
    async with purse(SimAcgDual()) as (r, session):
        with pytest.raises(ValueError, match="must"):
            await call(session)
    assert not r.sim.commands


@each_mode
@pytest.mark.parametrize(
    ("communication", "size", "parts"),
    [
        (Communication.PLAIN, 464, 2),
        (Communication.PLAIN, 465, 3),
        (Communication.MACED, 448, 2),
        (Communication.ENCIPHERED, 449, 3),
    ],
)
async def test_long_reads_and_writes_are_split(model, communication, size, parts):
    data = (bytes(range(251)) * 2)[:size]
    async with purse(model()) as (r, session):
        await session.create_data_file(3, size + 7, communication=communication)
        await session.write(3, data, 7)
        assert await session.read(3, 7) == data
        assert await session.read(3, size + 7) == b""
    assert [r.sim.commands.count(f"DESFire {name}") for name in ("Read", "Write")] == [parts] * 2


@each_mode
async def test_records_are_read_in_batches_oldest_first(model):
    records = [bytes([n]) * 100 for n in range(7)]
    async with purse(model()) as (_, session):
        await session.create_record_file(3, 100, 6, cyclic=True)
        assert await session.read_records(3) == []
        for record in records:
            async with session.transaction():
                await session.write_record(3, record)
        assert await session.read_records(3) == records[2:]
        assert await session.read_records(3, 1, 3) == records[3:6]
        assert await session.read_records(3, 4) == records[2:3]


async def test_a_wrong_key():
    async with purse(SimAcgDual()) as (_, session):
        with pytest.raises(busmgr.AuthenticationError) as caught:
            await session.authenticate(0, DesKey("02" * 8))
    assert caught.value.status is DesfireStatus.AUTHENTICATION


@each_acg
async def test_finding_the_card(variant):
    async with rig(variant.sim()) as r:
        for error in busmgr.NoCardError, busmgr.ReaderError:
            with pytest.raises(error, match=r"no card|ISO 14443-4"):
                async with r.door.desfire():
                    pass
            r.sim.present(MifareClassic("FB000001"))
        r.sim.present(Desfire(UID))
        async with r.door.desfire(uid=UID, kbaud=848) as session:
            assert (await session.version()).uid == session.uid == busmgr.Uid(UID)


def twin_of(card):
    """Another card with the same application, which needs no key."""
    card.applications[AID].files[PURSE].access = AccessRights(read_write="free")
    twin = Desfire("04FFFFFFFFFFFF")
    twin.applications = deepcopy(card.applications)
    return twin


def balance(card):
    return card.applications[AID].files[PURSE].value


async def by_poll(door):
    await door.poll()


async def by_nested_session(door):
    async with door.desfire() as inner:
        await inner.select_application(AID)
        await inner.value(PURSE)


async def by_nothing(door):
    pass


@each_mode
@pytest.mark.parametrize("disturb", [by_poll, by_nested_session, by_nothing])
@pytest.mark.parametrize("stays", [False, True], ids=["swapped", "joined"])
async def test_a_session_stays_with_its_card(model, disturb, stays):
    async with purse(model()) as (r, session):
        (ours,) = r.sim.field.cards
        if not stays:
            r.sim.remove()
        r.sim.present(other := twin_of(ours))
        await disturb(r.door)
        if not stays:
            for call in lambda: pay(session), lambda: session.select_application(AID):
                with pytest.raises(busmgr.NoCardError):
                    await call()
            r.sim.present(ours)
        await session.select_application(AID)
        await session.authenticate(0, ZEROS)
        await pay(session)
    assert (balance(ours), balance(other)) == (70, 100)


@pytest.mark.parametrize("first", [lambda s: s.abort(), lambda s: s.commit(), by_nothing])
async def test_after_a_poll_no_call_reaches_the_top_level_of_the_card(first):
    async with purse(SimAcgDual()) as (r, session):
        await session.debit(PURSE, 30)
        await r.door.poll()
        with suppress(busmgr.ReaderError):
            await first(session)
        for _ in range(2):
            with pytest.raises(busmgr.ReaderError, match="select the application"):
                await session.authenticate(0, ZEROS)
        await session.select_application("000000")
        await r.door.poll()
        assert await session.application_ids() == [AID]
    assert r.committed() == (100, [])
    assert "DESFire Authenticate" not in r.sim.commands


async def test_a_commit_that_waited_behind_a_failed_debit_aborts():
    async with purse(SimAcgDual()) as (r, session):
        r.line.inject(faults.DropReply(), command="DESFire Debit")
        calls = session.debit(PURSE, 30), session.commit()
        _, refusal = await asyncio.gather(*calls, return_exceptions=True)
    assert "aborted" in str(refusal)
    assert r.committed() == (100, [])


@each_mode
@pytest.mark.parametrize("head_start", [0, 0.001, 0.004, 0.008, 0.012, 0.02])
async def test_work_that_outlives_its_block_never_reaches_the_next_card(model, head_start):
    async with purse(model()) as (r, session):
        (ours,) = r.sim.field.cards
        other = twin_of(ours)
        async with r.door.desfire() as earlier:
            await earlier.select_application(AID)
            await earlier.authenticate(0, ZEROS)
            payment = asyncio.create_task(pay(earlier))
            await asyncio.sleep(head_start)
        r.sim.remove()
        r.sim.present(other)
        async with r.door.desfire() as later:
            await later.select_application(AID)
            await later.value(PURSE)
            (outcome,) = await asyncio.gather(payment, return_exceptions=True)
            await later.commit()
        assert session.uid != later.uid
    assert isinstance(outcome, RuntimeError | busmgr.BusmgrError)
    assert (balance(ours), balance(other)) == (100, 100)


@pytest.mark.parametrize("idle_stop", ["?", ""])
async def test_a_card_that_a_restarted_reader_picked_by_itself_is_left_alone(idle_stop):
    async with purse(SimAcgDualAscii(idle_stop=idle_stop)) as (r, session):
        await session.select_application("000000")
        r.sim.remove()
        r.sim.present(other := Desfire("04FFFFFFFFFFFF"))
        r.sim.power_cycle()
        await asyncio.sleep(0.5)
        await r.door.led("red")
        with pytest.raises(busmgr.NoCardError, match="restarted"):
            await session.create_application(AID)
    assert AID not in other.applications


async def test_a_key_in_place_of_a_uid_leaves_no_trace():
    async with rig(SimAcgDual()) as r:
        with pytest.raises(ValueError, match="UID") as caught:
            r.door.desfire(uid="C0FFEE" * 2)
    ours = caught.traceback[1:]
    assert "C0FFEE" not in repr([caught.value, *(entry.locals for entry in ours)])
