import pytest

from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.type_b import At88rf020, TypeBCard
from tests.sim.cards.refusals import refusal
from tests.support import hexes

PUPI = "1EA68671"


def selected(card):
    assert card.request(wake_all=True)
    card.attrib()
    return card


@pytest.fixture
def unlocked():
    card = selected(At88rf020(PUPI, b"password"))
    card.check_password(b"password")
    return card


def test_the_atqb():
    assert TypeBCard(PUPI).atqb == hexes("50 1EA68671 00000000 008171")


def test_which_requests_it_answers():
    card = selected(TypeBCard(PUPI))
    assert not card.request(wake_all=True)
    card.halt()
    assert [card.request(wake_all=False), card.request(wake_all=True)] == [False, True]
    card.reset()
    assert card.request(wake_all=False)


def test_it_takes_apdus_only_while_selected():
    card = TypeBCard(PUPI, lambda apdu: apdu[::-1])
    assert refusal(card.attrib) is refusal(card.exchange, b"ab") is Failure.SILENT
    assert selected(card).exchange(b"ab") == b"ba"


def test_an_at88rf020_shows_three_pages_without_its_password(unlocked):
    unlocked.halt()
    card = selected(unlocked)
    assert refusal(card.check_password, bytes(8)) is Failure.WRONG_KEY
    assert [card.read(page) for page in range(3)] == [hexes(PUPI) + bytes(4), bytes(8), bytes(8)]
    assert refusal(card.read, 4) is refusal(card.count, bytes(6)) is Failure.UNAUTHENTICATED


def test_its_password_is_never_shown(unlocked):
    assert refusal(unlocked.read, 3) is Failure.DENIED


def test_its_locks_add_up(unlocked):
    unlocked.lock(hexes("10000000"))
    unlocked.lock(hexes("00000080"))
    for page in 0, 2, 4, 31, 32:
        assert refusal(unlocked.write, page, bytes(8)) is Failure.DENIED
    unlocked.write(5, b"8 bytes.")
    assert unlocked.read(5) == b"8 bytes."


def test_its_counter_stops_at_the_top(unlocked):
    unlocked.pages[2] = bytes(6) + hexes("FF7F")
    unlocked.count(b"signed")
    assert unlocked.read(2) == b"signed" + hexes("0080")
    assert refusal(unlocked.count, b"signed") is Failure.DENIED
