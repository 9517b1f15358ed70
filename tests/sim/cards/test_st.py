import pytest

from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.st import Sr176, Srix4k
from tests.sim.cards.refusals import refusal
from tests.support import hexes

UID = hexes("11223344551802D0")


def selected(kind):
    card = kind(UID)
    assert card.select()
    return card


@pytest.mark.parametrize("kind", [Sr176, Srix4k])
def test_a_completed_card_is_silent_until_it_loses_the_field(kind):
    card = selected(kind)
    card.complete()
    assert (card.select(), refusal(card.read, 4)) == (False, Failure.SILENT)
    card.reset()
    assert card.select()


def test_an_sr176_keeps_its_uid_in_four_read_only_blocks():
    card = selected(Sr176)
    assert b"".join(card.read(block) for block in range(4)) == UID
    assert refusal(card.write, 3, b"hi") is Failure.DENIED


def test_an_sr176_locks_blocks_in_pairs():
    card = selected(Sr176)
    card.protect(0b100)
    card.protect(0)
    assert refusal(card.write, 4, b"hi") is refusal(card.write, 5, b"hi") is Failure.DENIED
    card.write(6, b"hi")
    assert card.read(6) == b"hi"


def test_an_srix4k_only_clears_one_time_bits():
    card = selected(Srix4k)
    card.write(0, hexes("0FFFFFFF"))
    card.write(0, hexes("F1FFFFFF"))
    assert card.read(0) == hexes("01FFFFFF")


def test_an_srix4k_only_counts_down():
    card = selected(Srix4k)
    card.write(5, hexes("00010000"))
    card.write(5, hexes("FF000000"))
    assert refusal(card.write, 5, hexes("00010000")) is Failure.DENIED


def test_an_srix4ks_lowest_lock_covers_two_blocks():
    card = selected(Srix4k)
    card.write(255, hexes("FFFFFFFE"))
    assert refusal(card.write, 7, b"data") is refusal(card.write, 8, b"data") is Failure.DENIED
    card.write(9, b"data")
    assert (card.read(9), card.read_uid()) == (b"data", UID)
