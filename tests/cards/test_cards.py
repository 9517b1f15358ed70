import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr.cards import (
    AccessBits,
    Card,
    Key,
    Layout,
    Uid,
    blocks_of,
    decode_value,
    encode_value,
    is_trailer,
    sector_of,
)


def test_uid_notations():
    uid = Uid("1e:a6 86-71")
    assert uid == b"\x1e\xa6\x86\x71" == copy.deepcopy(uid)
    assert (str(uid), f"{uid:>9}", repr(uid)) == ("1EA68671", " 1EA68671", "Uid('1EA68671')")
    assert (uid.decimal(), uid.decimal("little")) == (514229873, 1904649758)


def test_wiegand():
    short, long = Uid("89D41B81").wiegand(26), Uid("89D41B81").wiegand(34)
    assert (short.facility, short.number, short.bits) == (0xD4, 0x1B81, f"1{0xD41B81:024b}0")
    assert (long.facility, long.number, long.bits) == (0x89D4, 0x1B81, f"1{0x89D41B81:032b}1")
    assert Uid("811BD489").wiegand(26, "little") == short


@pytest.mark.parametrize("bad", ["1EA686", "1EA6867", "GGGGGGGG", bytes(5), 4])
def test_a_bad_uid_is_refused(bad):
    with pytest.raises(ValueError, match="UID"):
        Uid(bad)


def test_random_and_partial_uids():
    assert [Uid(text).is_random for text in ("08010203", "08010203040506")] == [True, False]
    assert Card(Uid("88041122")).partial
    assert not Card(Uid("88041122"), "iso14443b").partial


def test_a_key_shows_itself_only_through_bytes():
    key = Key("a1:b2:c3 d4 e5 f6", kind="B")
    assert bytes(key).hex() == "a1b2c3d4e5f6"
    assert f"{key} {key!r}" == "Key(<hidden>, kind='B') Key(<hidden>, kind='B')"
    assert key == Key("0xA1B2C3D4E5F6", "B") != Key("A1B2C3D4E5F6")


@pytest.mark.parametrize("bad", ["A1B2C3D4E5", "A1B2C3D4E5FZ", "A1B2C3D4E5F"])
def test_a_bad_key_is_not_quoted(bad):
    with pytest.raises(ValueError, match="key") as caught:
        Key(bad)
    assert "A1B2" not in str(caught.value)


def test_geometry():
    assert [len(layout.blocks) for layout in Layout] == [20, 64, 256]
    assert [sector_of(n) for n in (0, 3, 4, 127, 128, 143, 144, 255)] == [
        0,
        0,
        1,
        31,
        32,
        32,
        33,
        39,
    ]
    assert [n for n in range(120, 160) if is_trailer(n)] == [123, 127, 143, 159]
    assert blocks_of(39) == range(240, 256)


@pytest.mark.parametrize(
    ("atqa", "sak", "layout"),
    [
        (0x0044, None, Layout.CLASSIC_1K),
        (0x0002, None, Layout.CLASSIC_4K),
        (0x0004, 0x09, Layout.MINI),
        (0x0344, None, None),
        (None, None, None),
    ],
)
def test_the_size_that_a_card_announces(atqa, sak, layout):
    assert Card(Uid("01020304"), atqa=atqa, sak=sak).layout is layout


def test_a_value_block():
    assert encode_value(1234567, 0x11).hex() == "87d612007829edff87d6120011ee11ee"


@given(st.integers(-(2**31), 2**31 - 1), st.integers(0, 255), st.integers(0, 127))
def test_any_flipped_bit_spoils_a_value_block(value, address, bit):
    block = bytearray(encode_value(value, address))
    assert decode_value(bytes(block)) == value
    block[bit // 8] ^= 1 << bit % 8
    with pytest.raises(ValueError, match="not a value block"):
        decode_value(bytes(block))


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        ("FF0780", AccessBits()),
        ("787788", AccessBits(0b100, 0b100, 0b100, 0b011)),
        ("08778F", AccessBits(0b110, 0b110, 0b110, 0b011)),
        ("7F0788", AccessBits(trailer=0b011)),
    ],
)
def test_access_bits(text, bits):
    assert (AccessBits.from_bytes(text), bytes(bits)) == (bits, bytes.fromhex(text))


@pytest.mark.parametrize("bit", range(24))
def test_any_flipped_bit_spoils_access_bits(bit):
    with pytest.raises(ValueError, match="malformed"):
        AccessBits.from_bytes((0xFF0780 ^ 1 << bit).to_bytes(3))


def test_a_big_sector_shares_each_condition_among_five_blocks():
    bits = AccessBits(0b000, 0b100, 0b111)
    assert [bits.data_rights(n).write for n in range(128, 143)] == ["AB"] * 5 + ["B"] * 5 + [""] * 5


@pytest.mark.parametrize(
    ("uid", "atqa", "sak", "kind"),
    [
        ("1EA68671", None, None, None),
        ("1EA68671", 0x0004, None, "mifare-classic-1k"),
        ("1EA68671", 0x0004, 0x09, "mifare-mini"),
        ("1EA68671", 0x0004, 0x88, "mifare-classic-1k"),
        ("1EA68671", 0x0004, 0x18, "mifare-classic-4k"),
        ("1EA68671", 0x0002, None, "mifare-classic-4k"),
        ("1EA68671", 0x0344, None, None),  # a second card's ATQA
        ("08A68671", 0x0004, None, None),  # a phone
        ("08A68671", 0x0004, 0x20, "iso14443-4"),
        ("04112233445566", 0x0044, None, None),
        ("04112233445566", 0x0044, 0x00, "ultralight"),
        ("04112233445566", 0x0044, 0x08, "mifare-classic-1k"),
        ("04112233445566", 0x0344, None, "desfire"),
        ("04112233445566", 0x0344, 0x20, "desfire"),
        ("88041122", 0x0044, 0x04, None),
    ],
)
def test_a_cards_type_is_only_what_the_reader_tells(uid, atqa, sak, kind):
    assert Card(Uid(uid), atqa=atqa, sak=sak).type == kind


def test_other_families_are_their_own_type_and_a_tag_has_no_layout():
    uid = Uid("E004010012345678")
    assert (Card(uid, "iso15693").type, Card(uid, "unknown").type) == ("iso15693", None)
    assert Card(Uid("04112233445566"), atqa=0x0044, sak=0).layout is None
