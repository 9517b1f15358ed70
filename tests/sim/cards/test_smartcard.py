import pytest

from busmgr.sim.cards.base import Failure
from busmgr.sim.cards.smartcard import FileApplication, SmartCard
from busmgr.sim.field import Field
from tests.sim.cards.refusals import refusal
from tests.support import hexes

SELECT, READ = hexes("00A4040005 F001020304"), hexes("00B0000102")


def activated(card):
    field = Field()
    field.cards.append(card)
    return field.activate()


def test_it_takes_apdus_only_after_one_rats():
    card = SmartCard("1EA68671", lambda apdu: apdu[::-1], ats=b"\x01")
    assert refusal(card.answer_to_select) is Failure.SILENT
    assert refusal(activated(card).exchange, b"ab") is Failure.SILENT
    assert activated(card).answer_to_select() == b"\x01"
    assert card.exchange(b"ab") == b"ba"
    assert refusal(card.answer_to_select) is Failure.SILENT


def test_losing_the_field_forgets_the_selection_and_keeps_the_file():
    card = SmartCard("04112233445566")
    activated(card).answer_to_select()
    assert [card.exchange(SELECT), card.exchange(hexes("00D6000102 CAFE"))] == [hexes("9000")] * 2
    card.reset()
    activated(card).answer_to_select()
    answers = [card.exchange(apdu).hex() for apdu in (READ, SELECT, READ)]
    assert answers == ["6986", "9000", "cafe9000"]


@pytest.mark.parametrize(
    ("apdu", "status"),
    [
        ("00A4", "6700"),
        ("00D6000002 CA", "6700"),
        ("00A4040001 F0", "6A82"),
        ("00B000FF02", "6B00"),
        ("0084000008", "6D00"),
    ],
)
def test_the_file_application_refuses(apdu, status):
    application = FileApplication()
    application(SELECT)
    assert application(hexes(apdu)) == hexes(status)
