import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr import Card, CardArrived, CardLeft, Uid
from busmgr.service.presence import Presence

CARDS = {"A": Card(Uid("1EA68671")), "B": Card(Uid("89D41B81")), ".": None}


def changes(polls):
    """Each change as (the poll's number, + or -, the card's letter)."""
    presence, letters = Presence(), {card: letter for letter, card in CARDS.items()}
    return [
        (number, {CardArrived: "+", CardLeft: "-"}[kind], letters[card])
        for number, letter in enumerate(polls)
        for kind, card in presence.observe(CARDS[letter])
    ]


@pytest.mark.parametrize(
    ("polls", "expected"),
    [
        (".....", []),
        ("A" * 100 + "....", [(0, "+", "A"), (102, "-", "A")]),
        ("A..A..A..", [(0, "+", "A")]),
        ("A...A", [(0, "+", "A"), (3, "-", "A"), (4, "+", "A")]),
        ("A..B..", [(0, "+", "A"), (3, "-", "A"), (3, "+", "B")]),
    ],
)
def test_polls_become_changes(polls, expected):
    assert changes(polls) == expected


@given(st.text("AB.", max_size=40))
def test_each_arrival_is_followed_by_that_cards_departure(polls):
    seen = [(sign, letter) for _, sign, letter in changes(polls + "...")]
    assert seen == [(sign, letter) for _, letter in seen[::2] for sign in "+-"]
