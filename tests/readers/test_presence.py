import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr import Card, Uid
from busmgr.readers.presence import Presence
from busmgr.readers.reports import Arrival, Departure

UIDS = {"A": "1EA68671", "B": "89D41B81", "p": "08111111", "q": "08222222"}
CARDS = {letter: Card(Uid(uid)) for letter, uid in UIDS.items()} | {".": None}


def sign(change):
    assert isinstance(change, Arrival | Departure)
    return "-" if isinstance(change, Departure) else "=" if change.already_present else "+"


def changes(polls, leave_after=0):
    """Each change as the poll's number, a sign and the card's letter, at ten polls a second."""
    presence, letters = Presence(leave_after), {card: letter for letter, card in CARDS.items()}
    return [
        f"{number}{sign(change)}{letters[change.card]}"
        for number, letter in enumerate(polls)
        for change in presence.observe(CARDS[letter], number / 10)
    ]


@pytest.mark.parametrize(
    ("polls", "expected"),
    [
        (".....", ""),
        ("." + "A" * 100 + "....", "1+A 103-A"),
        (".A..A..A..", "1+A"),
        (".A...A", "1+A 4-A 5+A"),
        (".A..B..", "1+A 4-A 4+B"),
        (".ABABBBBBBAAAB...", "1+A 2-A 2+B 16-B"),
        (".AB...A", "1+A 2-A 2+B 5-B 6+A"),
        (".A" + "B" * 30 + "A", "1+A 2-A 2+B 32-B 32+A"),
        (".pqpqq.q...q", "1+p 10-p 11+q"),
        ("AA...A", "0=A 4-A 5+A"),
        ("ABA", "0=A 1-A 1=B"),
        ("AAAAB", "0=A 4-A 4+B"),
    ],
)
def test_polls_become_changes(polls, expected):
    assert changes(polls) == expected.split()


def test_a_card_stays_until_it_has_been_missed_for_leave_after():
    assert changes(".A.....A........", leave_after=0.55) == ["1+A", "14-A"]


@given(st.text("ABpq.", max_size=40))
def test_each_arrival_is_followed_by_that_cards_departure(polls):
    seen = [change[-2:] for change in changes(f".{polls}...")]
    assert seen == [sign + letter for _, letter in seen[::2] for sign in "+-"]
