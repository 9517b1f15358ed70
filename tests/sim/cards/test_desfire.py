"""The simulated DESFire's own rules, with no reader."""

from contextlib import contextmanager

import pytest

from busmgr.readers.acg import AccessRights, DesKey, FileType, KeySettings
from busmgr.sim.cards.desfire import Desfire, DesfireError
from busmgr.sim.cards.desfire.files import DataFile, RecordFile, ValueFile

AID, ROOT = b"\x01\x02\x03", bytes(3)
ZEROS, NEW = DesKey(bytes(16)), DesKey("0303020202020203")
FREE = AccessRights(read_write="free")


@contextmanager
def refused(name):
    with pytest.raises(DesfireError, match=f"^{name}$"):
        yield


def card_with(*files, settings=None):
    card = Desfire("04453101366E10")
    card.create_application(AID, settings or KeySettings(), 4)
    card.select_application(AID)
    for number, file in enumerate(files):
        card.create_file(number, file)
    return card


def test_applications():
    card = card_with()
    with refused("DENIED"):
        card.application_ids()
    card.select_application(ROOT)
    with refused("DUPLICATE"):
        card.create_application(AID, KeySettings(), 1)
    for number in range(1, 28):
        card.create_application(bytes([number, 0, 0]), KeySettings(), 1)
    with refused("TOO_MANY_APPLICATIONS"):
        card.create_application(b"\xff\0\0", KeySettings(), 1)
    with refused("AUTHENTICATION"):
        card.delete_application(AID)
    card.authenticate(0, ZEROS)
    card.delete_application(AID)
    with refused("NO_APPLICATION"):
        card.select_application(AID)
    card.format()
    assert card.application_ids() == []


def test_deleting_a_file_frees_no_memory():
    card = card_with(DataFile(FileType.STANDARD, 0, FREE, 4090))
    card.delete_file(0)
    with refused("MEMORY_FULL"):
        card.create_file(0, DataFile(FileType.STANDARD, 0, FREE, 1))


def test_who_may_change_a_key():
    card = card_with(settings=KeySettings(change_keys_with=1, master_key_changeable=False))
    card.authenticate(0, ZEROS)
    with refused("DENIED"):
        card.change_key(0, NEW, ZEROS)
    with refused("AUTHENTICATION"):
        card.change_key(2, NEW, ZEROS)
    card.authenticate(1, ZEROS)
    with refused("INTEGRITY"):
        card.change_key(2, NEW, NEW)
    with refused("NO_SUCH_KEY"):
        card.change_key(4, NEW, ZEROS)
    card.change_key(2, NEW, ZEROS)
    with refused("AUTHENTICATION"):
        card.authenticate(2, ZEROS)
    card.authenticate(2, DesKey("02" * 16))  # the parity bits are only a version
    assert card.key_version(2) == 0b1100_0001


def test_key_settings_close_the_listing_and_then_themselves():
    card = card_with()
    card.authenticate(0, ZEROS)
    card.change_key_settings(KeySettings(free_listing=False, settings_changeable=False))
    assert card.key_settings() == b"\x05\x04"
    with refused("DENIED"):
        card.change_key_settings(KeySettings())
    card.select_application(AID)
    with refused("AUTHENTICATION"):
        card.file_ids()


def test_access_rights():
    rights = AccessRights(read=1, write=2, read_write="never", change="never")
    card = card_with(file := DataFile(FileType.STANDARD, 0, rights, 4))
    card.authenticate(1, ZEROS)
    assert card.open(0, DataFile, "read") is file
    with refused("AUTHENTICATION"):
        card.open(0, DataFile, "write")
    with refused("DENIED"):
        card.change_file_settings(0, 0, FREE)
    with refused("NO_FILE"):
        card.open(1, DataFile, "read")


@pytest.mark.parametrize("ending", ["commit", "abort", "reset"])
def test_only_a_standard_file_changes_without_a_commit(ending):
    standard, backup = (DataFile(FileType(kind), 0, FREE, 3) for kind in (0, 1))
    purse = ValueFile(0, FREE, (0, 9), 5, False)
    log = RecordFile(FileType.LINEAR_RECORD, 0, FREE, 2, 2)
    card = card_with(standard, backup, purse, log)
    for file in standard, backup, log:
        file.write(1, b"x")
    purse.debit(2)
    untouched = (b"\0x\0", bytes(3), 5, [])
    assert (standard.data, backup.read(0, 0), purse.value, log.records) == untouched
    getattr(card, ending)()
    expected = (b"\0x\0", b"\0x\0", 3, [b"\0x"]) if ending == "commit" else untouched
    assert (standard.data, backup.data, purse.value, log.records) == expected
    card.select_application(AID)
    with refused("NO_CHANGES"):
        card.commit()


def test_limits_and_limited_credit():
    card = card_with(purse := ValueFile(0, FREE, (-5, 10), 5, True))
    with refused("OUT_OF_BOUNDS"):
        purse.credit(6)
    purse.debit(10)
    with refused("OUT_OF_BOUNDS"):
        purse.debit(1)
    card.commit()
    with refused("OUT_OF_BOUNDS"):
        purse.limited_credit(11)
    purse.limited_credit(4)
    card.commit()
    with refused("OUT_OF_BOUNDS"):
        purse.limited_credit(1)
    assert purse.value == -1


def test_a_linear_file_fills_up_and_a_cyclic_one_goes_round():
    linear, cyclic = (RecordFile(FileType(kind), 0, FREE, 1, 3) for kind in (3, 4))
    card = card_with(linear, cyclic)
    for record in b"a", b"b", b"c":
        linear.write(0, record)
        cyclic.write(0, record)
        card.commit()
    assert (linear.read(0, 0), linear.read(1, 1), cyclic.read(0, 0)) == (b"abc", b"b", b"bc")
    with refused("OUT_OF_BOUNDS"):
        linear.write(0, b"d")
    linear.clear()
    with refused("DENIED"):
        linear.write(0, b"d")
    card.commit()
    assert linear.records == []
