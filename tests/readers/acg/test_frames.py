from contextlib import suppress
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr import Card, Uid
from busmgr.bus import Discarded
from busmgr.readers.acg import Activation, frames, requests
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.tags import TagFormat
from tests.support import hexes

payloads = st.binary(min_size=1, max_size=256)
each_link = pytest.mark.parametrize("link", [Link(1), Link(None)], ids=["binary", "ascii"])
A4, A7, A10 = "1EA68671", "04112233445566", "04112233445566778899"
ST = "01020304050802D0"


def fed(decoder, stream, size):
    pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
    return [frame for piece in pieces for frame in decoder.feed(piece)]


@each_link
@given(st.lists(payloads, max_size=4), st.integers(1, 40))
def test_any_split_gives_the_same_replies(link, sent, size):
    wrapped = [data.hex().upper().encode() if link.is_ascii else data for data in sent]
    decoder = link.deframer(Discarded())
    heard = fed(decoder, b"".join(map(link.on_the_wire, wrapped)), size)
    assert [link.read(reply).data for reply in heard] == sent
    assert vars(decoder.discarded) == {}


@each_link
@given(st.lists(st.binary(max_size=300) | st.sampled_from([b"\x02\0\0", b"A" * 300]), max_size=12))
def test_garbage_leaves_the_buffer_bounded(link, pieces):
    decoder = link.deframer(Discarded())
    for piece in pieces:
        assert all(decoder.feed(piece))
        assert len(decoder.buffer) < (515 if link.is_ascii else 261)


@pytest.mark.parametrize("station", [1, None])
@given(payloads, st.sampled_from([1, 2]))
def test_no_reply_makes_any_command_raise(station, heard, frame_version):
    link = Link(station)
    for command in requests.BY_CODE.values():
        link.frame_version = frame_version
        answer = link.answer(command, b"\0\0", heard)
        assert answer is None or hasattr(answer, "value") or answer.status is not None


@given(
    st.binary(min_size=1, max_size=40) | st.from_regex(rb"[a-z+=]{1,2}[0-9A-F\r]*", fullmatch=True)
)
def test_a_request_is_read_or_awaited_within_bounds(data):
    assert isinstance(requests.read_binary(data), requests.Request)
    parsed = requests.parse_ascii(data)
    assert 1 <= parsed[1] <= len(data) if parsed else len(data) < 515


def test_no_single_flipped_bit_passes_in_a_frame():
    frame = hexes("02 00 04 1E A6 86 71 4B 03")
    assert Link(1).deframer(Discarded()).feed(frame) == [hexes(A4)]
    for bit in range(len(frame) * 8):
        damaged, decoder = bytearray(frame), Link(1).deframer(Discarded())
        damaged[bit // 8] ^= 1 << bit % 8
        assert decoder.feed(bytes(damaged)) + decoder.abandon() == []


def test_a_length_of_zero_means_256():
    frame = b"\x02\x00\x00" + bytes(range(256)) + b"\x00\x03"
    assert frames.parse_reply(frame) == (bytes(range(256)), 261)


def test_the_tail_of_a_damaged_line_is_no_shorter_uid():
    (line,) = Link(None).deframer(Discarded()).feed(b"04112\x8033445566\r\n")
    assert Link(None).answer(requests.BY_CODE[b"s"], b"", line) is None


@pytest.mark.parametrize("prefixed", [False, True])
@pytest.mark.parametrize(
    ("extended", "with_atqa", "data", "uid", "family", "atqa"),
    [
        (False, False, A4, A4, "iso14443a", None),
        (False, True, A7, A7, "iso14443a", None),
        (False, False, A10, A10, "iso14443a", None),
        (True, False, "01" + A4, A4, "iso14443a", None),
        (True, False, "02" + A7, A7, "iso14443a", None),
        (True, False, "03" + A10, A10, "iso14443a", None),
        (True, True, "0400" + A4, A4, "iso14443a", 0x0004),
        (True, True, "0002" + A4, A4, "iso14443a", 0x0002),
        (True, True, "4403" + A7, A7, "iso14443a", 0x0344),
        (True, True, "0344" + A7, A7, "iso14443a", 0x0344),
        (True, True, "8400" + A10, A10, "iso14443a", 0x0084),
        (True, False, A4 + "0000000000817100", A4, "iso14443b", None),
        (True, True, A4 + "0000000000817100", A4, "iso14443b", None),
        (False, False, ST, ST, "st", None),
        (False, False, "1122334455667788", "1122334455667788", "st", None),
        (True, False, "02" + ST[2:], "02" + ST[2:], "st", None),
        (True, True, ST, ST, "st", None),
    ],
)
def test_a_uid_in_each_format(prefixed, extended, with_atqa, data, uid, family, atqa):
    prefix = {"iso14443a": b"M", "iso14443b": b"Z", "st": b"S"}[family] * prefixed
    card = TagFormat(prefixed, extended, with_atqa).card(prefix + hexes(data))
    assert (card, card.atqa) == (Card(Uid(uid), family), atqa)


def test_a_bare_uid_of_type_b_is_told_by_its_prefix_or_by_the_tag_types():
    expected = Card(Uid(A4), "iso14443b")
    assert TagFormat(prefixed=True).card(b"Z" + hexes(A4)) == expected
    assert TagFormat(four_bytes="iso14443b").card(hexes(A4)) == expected


@pytest.mark.parametrize("flags", list(product([False, True], repeat=3)))
@pytest.mark.parametrize(
    ("uid", "wrappings"), [(A4, ["01", "0400"]), (A7, ["02", "4400"])], ids=["4", "7"]
)
def test_a_uid_survives_flags_that_another_program_left_set(flags, uid, wrappings):
    replies = [hexes(prefix + extra + uid) for prefix in ("", "4D") for extra in ("", *wrappings)]
    # Prefix and ATQA make a UID as long as a bare one of the next size, which no rule can tell.
    cards = [TagFormat(*flags).card(reply) for reply in replies[:-1]]
    assert {card.uid for card in cards} == {Uid(uid)}


@given(st.binary(max_size=30), st.tuples(st.booleans(), st.booleans(), st.booleans()))
def test_a_uid_is_always_part_of_the_reply(data, flags):
    with suppress(ValueError):
        assert TagFormat(*flags).card(data).uid in data
    with suppress(ValueError):
        assert TagFormat(*flags).activation(data).card.uid in data


def test_the_version_is_no_uid():
    with pytest.raises(ValueError, match="not a UID"):
        TagFormat().card(b"Dual 2.2")


def test_the_ats_under_extended_id():
    reply = hexes(f"02 {A7} 067577810280 84")
    expected = Activation(Card(Uid(A7)), 424, 256, hexes("067577810280"))
    assert TagFormat(extended=True).activation(reply) == expected
