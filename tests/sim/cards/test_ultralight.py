import pytest

from busmgr.sim.cards.base import Failure, State
from busmgr.sim.cards.ultralight import Ntag, Ultralight, UltralightC
from tests.sim.cards.refusals import refusal
from tests.support import hexes

UID = "04112233445566"


def test_the_first_pages_hold_the_uid_and_its_checks():
    card = Ultralight(UID)
    assert card.read(0) == hexes("041122 BF 33445566 44 48 0000 00000000")
    assert (card.atqa, card.sak) == (0x0044, 0x00)
    with pytest.raises(ValueError, match="7 bytes"):
        Ultralight("01020304")


def test_a_read_wraps_round_but_may_not_start_past_the_end():
    card = Ultralight(UID)
    card.write(15, b"last")
    assert card.read(15) == b"last" + card.read(0)[:12]
    assert refusal(card.read, 16) is Failure.DENIED


def test_one_time_bits_and_locks_are_never_cleared():
    card = Ultralight(UID)
    for data in "01000000", "00000080":
        card.write(3, hexes(data))
    for data in "FFFF1000", "00000000":
        card.write(2, hexes(data))
    assert card.pages[2:4] == [hexes("44481000"), hexes("01000080")]
    assert [refusal(card.write, page, b"data") for page in (0, 1, 4, 16)] == [Failure.DENIED] * 4


def test_a_refusal_drops_it_out():
    card = Ultralight(UID)
    card.request(wake_all=True)
    refusal(card.read, 16)
    assert card.state is State.IDLE


def test_the_factory_key_is_stored_as_text_and_cannot_be_read():
    card = UltralightC(UID)
    assert b"".join(card.pages[44:]) == b"BREAKMEIFYOUCAN!"
    assert refusal(card.read, 44) is Failure.DENIED
    assert card.read(43)[4:] == card.read(0)[:12]


@pytest.fixture
def guarded(monkeypatch):
    """Protected from page 4, and with a nonce whose ciphertexts OpenSSL worked out."""
    card = UltralightC(UID)
    card.protect(4)
    monkeypatch.setattr(card._random, "randbytes", lambda _: hexes("51E764602678DF2B"))
    return card


def test_authentication_opens_the_pages_until_it_drops_out(guarded):
    assert refusal(guarded.read, 4) is Failure.DENIED
    assert refusal(guarded.change_key, bytes(16)) is Failure.UNAUTHENTICATED
    assert guarded.challenge() == hexes("577293FD2F34CA51")
    guarded.respond(hexes("7C6CC792A4E0402B"))
    guarded.write(4, b"data")
    assert guarded.read(4)[:4] == b"data"
    guarded.halt()
    assert refusal(guarded.read, 4) is Failure.DENIED


def test_a_challenge_allows_one_try(guarded):
    guarded.challenge()
    assert refusal(guarded.respond, bytes(8)) is Failure.WRONG_KEY
    assert refusal(guarded.respond, hexes("7C6CC792A4E0402B")) is Failure.WRONG_KEY


def test_protection_may_cover_writes_alone(guarded):
    guarded.protect(4, reads=False)
    assert guarded.read(4) == bytes(16)
    assert refusal(guarded.write, 4, b"data") is Failure.DENIED


def test_an_ntag_comes_formatted_and_hides_its_password():
    tag = Ntag(UID, 213)
    assert tag.read(3) == hexes("E1101200 0103A00C 340300FE 00000000")
    tag.write(43, b"word")
    assert tag.read(41) == hexes("000000FF 00000000 00000000 00000000")


def test_an_ntags_later_pages_lock_in_pairs_and_its_password_guards_the_rest():
    tag = Ntag(UID, 213)
    for data in "02000000", "00000000":
        tag.write(40, hexes(data))
    tag.protect(30)
    for page in 17, 20, 29:
        tag.write(page, b"data")
    assert {refusal(tag.write, page, b"data") for page in (18, 19, 30)} == {Failure.DENIED}
    assert refusal(tag.read, 30) is Failure.DENIED and tag.read(29)[4:] == tag.read(0)[:12]
