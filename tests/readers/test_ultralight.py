"""Ultralight sessions, on every model that has them and every size of tag."""

import asyncio
import sys
from contextlib import asynccontextmanager, suppress

import ndef
import pytest

import busmgr
from busmgr.sim import Desfire, MifareClassic, SimSl500, faults
from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.ultralight import Ntag, Ultralight, UltralightC, UltralightEv1
from tests.models import MODELS, VARIANTS, each_of
from tests.support import hexes, rig

pytestmark = pytest.mark.looptime

UID = "04112233445566"
# The pages that can be read, and the last one of user memory.
CHIPS = {
    "ultralight": (lambda: Ultralight(UID), 16, 0x0F),
    "c": (lambda: UltralightC(UID), 44, 0x27),
    "ev1-48": (lambda: UltralightEv1(UID), 20, 0x0F),
    "ev1-128": (lambda: UltralightEv1(UID, 128), 41, 0x23),
    "ntag210": (lambda: Ntag(UID, 210), 20, 0x0F),
    "ntag212": (lambda: Ntag(UID, 212), 41, 0x23),
    "ntag213": (lambda: Ntag(UID, 213), 45, 0x27),
    "ntag215": (lambda: Ntag(UID, 215), 135, 0x81),
    "ntag216": (lambda: Ntag(UID, 216), 231, 0xE1),
}
LINK = ndef.UriRecord("https://example.org/door/7")


def able(variants):
    def has_sessions(sim):
        return sim.handle(busmgr.open_bus("unused", 9600)).supports("ultralight")

    return each_of([variant for variant in variants if has_sessions(variant.sim())])


each_variant, each_model = able(VARIANTS), able(MODELS)
each_chip = pytest.mark.parametrize(("make", "size", "last"), CHIPS.values(), ids=CHIPS)


@asynccontextmanager
async def held(tag, sim=None):
    (sim := sim or SimSl500()).present(tag)
    async with rig(sim) as r, r.door.ultralight() as session:
        yield session


def watch_writes(tag, then=lambda count: None):
    """The pages that reach the tag. `then` runs after each, before the reader answers."""
    pages, write = [], tag.write

    def watched(page, data):
        pages.append(page)
        write(page, data)
        then(len(pages))

    tag.write = watched
    return pages


def lose_reply(sim, fault=faults.DropReply):
    return lambda count: count == 1 and sim.line.inject(fault(), times=1)


@each_variant
async def test_a_page_is_written_and_read(variant):
    async with held(tag := Ntag(UID), variant.sim()) as session:
        await session.write(39, b"last")
        assert (await session.read(39), await session.read(0)) == (b"last", hexes("041122BF"))
        with pytest.raises(busmgr.ReaderError, match="does not show page 45") as caught:
            await session.read(45)
        assert not isinstance(caught.value, busmgr.NoCardError)
        assert await session.read(3) == hexes("E1101200")
    assert tag.pages[39] == b"last"


@each_model
@each_chip
async def test_only_user_memory_is_written_whatever_the_tag_claims(variant, make, size, last):
    tag = make()
    tag.pages[3] = hexes("E110FF00")
    written = watch_writes(tag)
    async with held(tag, variant.sim()) as session:
        for page in 0, 1, 2, 3, *range(last + 1, last + 7), 255:
            with pytest.raises(ValueError, match=f"page {page} "):
                await session.write(page, b"\xff" * 4)
        with pytest.raises(ValueError, match="this tag holds"):
            await session.write_ndef(bytes((last - 3) * 4))
        await session.write(last, b"last")
        assert await session.user_pages() == range(4, last + 1)
        memory = await session.read_all()
    assert written == [last]
    assert len(memory) == size * 4 and memory.startswith(b"".join(tag.pages[: last + 1]))


async def test_a_clone_that_wraps_round_is_no_larger_for_it():
    tag = Ultralight(UID)
    tag.read = lambda page: Ultralight.read(tag, page % 16)
    async with held(tag) as session:
        assert (await session.user_pages(), len(await session.read_all())) == (range(4, 16), 64)


@pytest.mark.parametrize("hidden", [4, 17, 40, 100])
async def test_a_password_hides_the_rest_and_never_widens_the_guard(hidden):
    (tag := Ntag(UID, 215)).protect(hidden)
    async with held(tag) as session:
        assert await session.read_all() == b"".join(tag.pages[:hidden])
        assert (await session.user_pages()).stop <= 130


@each_model
@pytest.mark.parametrize("card", [MifareClassic("1EA68671"), MifareClassic(UID), Desfire(UID)])
async def test_another_kind_of_card_is_refused(variant, card):
    with pytest.raises(busmgr.ReaderError, match=r"is no Ultralight or NTAG.*mifare\(\)"):
        async with held(card, variant.sim()):
            pass


@each_model
async def test_a_locked_page_is_not_taken_for_a_missing_tag(variant):
    async with held(tag := Ntag(UID), variant.sim()) as session:
        await session.write(2, hexes("00001800"), force=True)
        for page in 3, 4:
            with pytest.raises(busmgr.ReaderError, match=f"refused to write page {page}"):
                await session.write(page, b"data", force=True)
        await session.write(5, b"data")
    assert tag.pages[2][2:] == hexes("1800")


@each_model
async def test_a_lost_reply_is_settled_by_reading_back(variant):
    written = watch_writes(tag := Ntag(UID), lose_reply(sim := variant.sim()))
    async with held(tag, sim) as session:
        await session.write(20, b"data")
    assert written == [20] and tag.pages[20] == b"data"


async def test_a_lost_request_is_sent_again_but_not_for_ever():
    async with held(tag := Ntag(UID), sim := SimSl500()) as session:
        await session.write(4, b"once")
        sim.line.inject(faults.DropRequest(), command=(write := sim.commands[-1]), times=1)
        await session.write(4, b"more")
        sim.line.inject(faults.DropRequest(), command=write)
        with pytest.raises(busmgr.ReplyTimeoutError, match="page 4 is unchanged"):
            await session.write(4, b"lost")
    assert tag.pages[4] == b"more"


@each_model
@pytest.mark.parametrize("page", [2, 3, 40, 41, 43])
async def test_a_write_that_cannot_be_undone_is_never_repeated(variant, page):
    written = watch_writes(tag := Ntag(UID), lose_reply(sim := variant.sim()))
    async with held(tag, sim) as session:
        with pytest.raises(busmgr.OutcomeUnknownError, match=f"page {page} of card {UID}"):
            await session.write(page, hexes("000001FF"), force=True)
    assert written == [page]


@each_model
async def test_a_tag_that_leaves_with_the_reply_leaves_the_outcome_unknown(variant):
    watch_writes(tag := Ntag(UID), lose_reply(sim := variant.sim(), faults.PullCard))
    async with held(tag, sim) as session:
        with pytest.raises(busmgr.OutcomeUnknownError, match="write it again"):
            await session.write(4, b"data")


@each_model
async def test_a_session_never_reaches_another_tag(variant):
    other = Ntag("04AABBCCDDEEFF")
    written = watch_writes(other)
    (sim := variant.sim()).present(Ntag(UID))
    async with rig(sim) as r, r.door.ultralight() as session:
        sim.remove()
        sim.present(other)
        async with r.door.ultralight() as inner:
            assert inner.uid == other.uid
        for call in session.write(4, b"data"), session.read_all(), session.write_ndef(LINK):
            with pytest.raises(busmgr.NoCardError):
                await call
    assert written == []


async def test_tasks_may_share_a_session_until_it_ends():
    async with held(Ntag(UID)) as session:
        text = ndef.TextRecord("locker 42")
        calls = session.write_ndef(LINK), session.ndef(), session.write_ndef(text), session.ndef()
        assert await asyncio.gather(*calls) == [None, [LINK], None, [text]]
    with pytest.raises(RuntimeError, match="has ended"):
        await session.read(4)


@each_model
async def test_a_message_is_stored_after_the_lock_control_tlv(variant):
    async with held(tag := Ntag(UID), variant.sim()) as session:
        assert await session.ndef() == []
        await session.write_ndef([ndef.UriRecord("https://a.bc")])
        assert await session.ndef() == [ndef.UriRecord("https://a.bc")]
    assert b"".join(tag.pages[4:9]) == hexes("0103A00C34 0309 D101055504 612E6263 FE 000000")


@each_chip
async def test_a_message_may_fill_the_tag(make, size, last):
    async with held(tag := make()) as session:
        await session.format_ndef()
        settings = tag.pages[last + 1 :]
        room = tag.pages[3][2] * 8 - (5 if tag.pages[4][0] == 1 else 0)
        message = b"m" * (room - (2 if room < 256 else 4))
        with pytest.raises(ValueError, match=f"this tag holds {len(message)}$"):
            await session.write_ndef(message + b"!")
        await session.write_ndef(message)
        assert await session.ndef_bytes() == message
    assert tag.pages[last + 1 :] == settings


async def test_a_blank_tag_is_formatted_only_when_asked():
    async with held(tag := Ultralight(UID)) as session:
        assert await session.ndef() == []
        with pytest.raises(busmgr.ReaderError, match="not formatted"):
            await session.write_ndef(LINK)
        assert not any(b"".join(tag.pages[3:]))
        await session.format_ndef()
    assert tag.pages[3:5] == [hexes("E1100600"), hexes("0300FE00")]


@pytest.mark.parametrize(
    ("pages", "call", "problem"),
    [
        ("E110120F", lambda s: s.write_ndef(LINK), "read-only"),
        ("00000007", lambda s: s.ndef(), "not for NDEF"),
        ("00000007", lambda s: s.format_ndef(), "cannot be formatted"),
        ("E1101200 03F00000", lambda s: s.ndef(), "runs past the end"),
        ("E1101200 0302D101", lambda s: s.ndef(), "records are malformed"),
    ],
)
async def test_an_unfit_tag_is_explained_and_left_alone(pages, call, problem):
    written = watch_writes(tag := Ntag(UID))
    tag.pages[3 : 3 + len(pages.split())] = map(hexes, pages.split())
    async with held(tag) as session:
        with pytest.raises(busmgr.ReaderError, match=problem):
            await call(session)
    assert written == []


@pytest.mark.parametrize("how", ["pulled", "cancelled", "refused"])
async def test_a_torn_message_is_empty(how):
    old, outcomes = ndef.TextRecord("the old message"), []
    for cut in range(1, 10):
        async with held(tag := Ntag(UID), sim := SimSl500()) as session:
            await session.write_ndef(old)
            writing = asyncio.create_task(session.write_ndef(LINK))

            def refuse(page, data, tag=tag):
                raise tag.refuse(Failure.DENIED)

            def tear(count, cut=cut, sim=sim, tag=tag, writing=writing, refuse=refuse):
                if count == cut and how == "refused":
                    tag.write = refuse
                elif count == cut:
                    (sim.remove if how == "pulled" else writing.cancel)()

            watch_writes(tag, tear)
            with suppress(busmgr.ReaderError, asyncio.CancelledError):
                await writing
            sim.present(tag)
            outcomes.append(await session.ndef())
    assert outcomes == [[]] * 7 + [[LINK]] * 2


async def test_without_ndeflib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ndef", None)
    async with held(Ntag(UID)) as session:
        for call in session.ndef(), session.write_ndef([LINK]):
            with pytest.raises(busmgr.UnsupportedError, match=r"busmgr\[ndef\]"):
                await call
        await session.write_ndef(hexes("D00000"))
        assert await session.ndef_bytes() == hexes("D00000")


async def test_text_is_not_a_message():
    async with held(Ntag(UID)) as session:
        with pytest.raises(ValueError, match="TextRecord"):
            await session.write_ndef("hello")
