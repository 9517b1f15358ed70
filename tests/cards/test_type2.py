from hypothesis import given
from hypothesis import strategies as st

from busmgr.cards.type2 import MessageArea
from tests.support import hexes

HEADER = bytes(12) + hexes("E1103E00")


def tag_with(tlvs):
    return (HEADER + tlvs).ljust(540, b"\xaa")


def area_of(memory):
    return MessageArea.find(bytes(memory), range(4, 130))


def message_on(memory):
    return area_of(memory).message(bytes(memory))


def stored(memory, message):
    """The tag after each write."""
    memory = bytearray(memory)
    for page, data in area_of(memory).writes(bytes(memory), message):
        assert 4 <= page < 128
        memory[page * 4 : page * 4 + 4] = data
        yield bytes(memory)


@given(
    st.sampled_from(["", "00", "0000", "000000", "FD0101", "0103A00C34", "0203120504"]),
    st.sampled_from(["FE", "0300FE", "0303D00000FE", "03FF0100"]),
    st.sampled_from([0, 1, 2, 3, 4, 5, 30, 254, 255, 256, 400]),
    st.sampled_from([b"\x03", b"\0", b"\xff", b"m"]),
)
def test_every_step_of_a_write_leaves_a_whole_message_or_none(before, old, length, filling):
    memory, message = tag_with(hexes(before + old)), filling * length
    *torn, last = [*stored(memory, message)] or [memory]
    assert {message_on(each) for each in torn} <= {b""}
    assert message_on(last) == message
    assert last.startswith(HEADER + hexes(before.replace("00", "") and before))


def test_255_bytes_take_a_length_of_three():
    assert [*stored(tag_with(b"\xfe"), bytes(254))][-1][16:18] == hexes("03FE")
    assert [*stored(tag_with(b"\xfe"), bytes(255))][-1][16:20] == hexes("03FF00FF")


def test_reserved_bytes_are_stepped_over():
    *_, last = stored(tag_with(hexes("0203190204 0300FE")), b"abcd")
    assert last[21:30] == b"\x03\x04ab\xaa\xaacd\xfe"


def test_the_same_message_costs_no_write():
    assert [*stored(tag_with(hexes("0303D00000FE")), hexes("D00000"))] == []


@given(st.binary(max_size=40))
def test_any_contents_can_be_overwritten(junk):
    memory = tag_with(junk)
    if area_of(memory).capacity >= 3:
        assert message_on([memory, *stored(memory, b"new")][-1]) == b"new"
