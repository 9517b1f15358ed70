import pytest

from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.shc1102 import Shc1102
from tests.sim.cards.refusals import refusal
from tests.support import hexes

PASSWORD = hexes("01020304")


@pytest.fixture
def card():
    return Shc1102("1EA68671", PASSWORD)


def test_only_the_first_two_blocks_need_no_password(card):
    assert card.read(1) == hexes("1EA68671")
    assert refusal(card.read, 2) is refusal(card.write, 2, b"data") is Failure.UNAUTHENTICATED


def test_a_wrong_password_sends_it_to_sleep(card):
    card.request(wake_all=True)
    assert refusal(card.authenticate, bytes(4)) is Failure.WRONG_KEY
    assert not card.awake


@pytest.mark.parametrize("block", [0, 1, 16])
def test_blocks_that_cannot_be_written(card, block):
    card.authenticate(PASSWORD)
    assert refusal(card.write, block, b"data") is Failure.DENIED


def test_a_new_password_outlasts_the_field(card):
    card.authenticate(PASSWORD)
    card.write(8, b"word")
    card.reset()
    assert refusal(card.read, 8) is Failure.UNAUTHENTICATED
    card.authenticate(b"word")
    assert card.read(8) == b"word"
