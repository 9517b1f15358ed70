import pytest

from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.iso15693 import Iso15693Tag, Srf55v
from tests.sim.cards.refusals import refusal
from tests.support import hexes

UID, OTHER = hexes("78563412000104E0"), hexes("11111111000104E0")


@pytest.mark.parametrize(
    ("state", "hears"),
    [
        ("ready", [True, True, False, False]),
        ("quiet", [False, True, False, False]),
        ("selected", [True, True, False, True]),
    ],
)
def test_which_commands_it_hears(state, hears):
    tag = Iso15693Tag(UID)
    tag.state = state
    assert [tag.hears(), tag.hears(UID), tag.hears(OTHER), tag.hears(selected_only=True)] == hears
    tag.reset()
    assert tag.state == "ready"


def test_selecting_another_tag_deselects_it():
    tag = Iso15693Tag(UID)
    tag.select(UID)
    assert tag.state == "selected"
    tag.select(OTHER)
    assert tag.state == "ready"


def test_application_families():
    tag = Iso15693Tag(UID, afi=0x31)
    assert [afi for afi in range(256) if tag.in_family(afi)] == [0x00, 0x01, 0x30, 0x31]


def test_a_locked_block_stays_as_it_is():
    tag = Iso15693Tag(UID)
    tag.write(1, b"data")
    tag.lock(1)
    tag.reset()
    assert refusal(tag.write, 1, b"more") is refusal(tag.lock, 1) is Failure.DENIED
    assert tag.read(0, 2, with_security=True) == bytes(5) + b"\x01data"


def test_a_locked_register_stays_as_it_is():
    tag = Iso15693Tag(UID, dsfid=7)
    tag.write_register("afi", 0x30)
    tag.lock("afi")
    assert refusal(tag.write_register, "afi", 0) is Failure.DENIED
    assert tag.system_information() == b"\x0f" + UID + hexes("07 30 1B 03 01")


def test_the_end_of_its_memory():
    tag = Srf55v(UID, block_count=4)
    tag.write(3, b"last")
    assert tag.read_page(1) == bytes(4) + b"last"
    assert refusal(tag.read, 3, 2) is refusal(tag.write, 4, b"data") is Failure.DENIED
