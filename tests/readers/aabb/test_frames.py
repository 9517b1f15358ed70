import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr.bus import Discarded
from busmgr.readers import Deframer
from busmgr.readers.aabb import frames
from busmgr.readers.aabb.frames import Reply, Request
from tests.support import hexes

COUNTING = "00112233445566778899AABBCCDDEEFF"
STUFFED = "00112233445566778899AA00BBCCDDEEFF"

# Every example in the two manuals: (frame, code, data). All go to the broadcast address.
REQUESTS = [
    ("aabb 0600 0000 0101 03 03", "0101", "03"),
    ("aabb 0500 0000 0401 05", "0401", ""),
    ("aabb 0600 0000 0601 64 63", "0601", "64"),
    ("aabb 0600 0000 0701 03 05", "0701", "03"),
    ("aabb 0600 0000 0c01 00 0d", "0c01", "00"),
    ("aabb 0600 0000 0102 52 51", "0102", "52"),
    ("aabb 0500 0000 0202 00", "0202", ""),
    ("aabb 0900 0000 0302 46ffa6b8 a6", "0302", "46ffa6b8"),
    ("aabb 0500 0000 0402 06", "0402", ""),
    ("aabb 0800 0000 0602 600401 61", "0602", "600401"),
    ("aabb 0d00 0000 0702 6004ffffffffffff 61", "0702", "6004ffffffffffff"),
    ("aabb 0600 0000 0802 04 0e", "0802", "04"),
    # The CR500 manual prints this one with a zero too few.
    (f"aabb 1600 0000 0902 04 {'00' * 12} 12347856 07", "0902", f"04 {'00' * 12} 12347856"),
    ("aabb 0500 0000 1202 10", "1202", ""),
    ("aabb 0a00 0000 1302 0488888888 15", "1302", "0488888888"),
    ("aabb 0d00 0000 1602 6001ffffffffffff 75", "1602", "6001ffffffffffff"),
    (f"AABB 1600 0000 0902 01 {STUFFED} 0A", "0902", f"01 {COUNTING}"),
]
# (frame, sender, code, data)
REPLIES = [
    ("aabb 0600 bfff 0101 00 40", 0xFFBF, "0101", ""),
    ("aabb 1200 5251 0401 00 43523530304c522d31323033 11", 0x5152, "0401", b"CR500LR-1203".hex()),
    ("aabb 0600 5251 0601 00 04", 0x5152, "0601", ""),
    ("aabb 0600 bfbf 0701 00 06", 0xBFBF, "0701", ""),
    ("aabb 0800 5251 0102 00 0400 04", 0x5152, "0102", "0400"),
    ("aabb 0a00 5251 0202 00 46ffa6b8 a4", 0x5152, "0202", "46ffa6b8"),
    ("aabb 0700 5251 0302 00 08 0a", 0x5152, "0302", "08"),
    ("aabb 0600 5251 0402 00 05", 0x5152, "0402", ""),
    ("aabb 0600 1112 0602 00 07", 0x1211, "0602", ""),
    ("aabb 0600 5251 0702 00 06", 0x5152, "0702", ""),
    ("aabb 0600 5251 0902 00 08", 0x5152, "0902", ""),
    ("aabb 0d00 5251 1202 00 041fae11147a00 d9", 0x5152, "1202", "041fae11147a00"),
    ("aabb 0600 5251 1302 00 12", 0x5152, "1302", ""),
    ("aabb 0600 1112 1602 00 17", 0x1211, "1602", ""),
    ("AABB 0600 1112 0101 00 03", 0x1211, "0101", ""),
    ("AABB 1100 1112 0401 00 534C3530304C2D30363038 43", 0x1211, "0401", b"SL500L-0608".hex()),
    # The SL500 manual's read reply, as printed with the write code, and as it should be.
    (f"AABB 1600 0000 0902 00 {STUFFED} 0B", 0, "0902", COUNTING),
    (f"AABB 1600 0000 0802 00 {STUFFED} 0A", 0, "0802", COUNTING),
]
NO_CARD = Reply(0, b"\x01\x02", 0x14, b"")
SELECTED = hexes("aabb 0700 5251 0302 00 08 0a")

awkward = st.sampled_from([0xAA, 0xBB, 0x00]) | st.integers(0, 255)
pairs = st.tuples(awkward, awkward).map(bytes)
addresses = pairs.map(int.from_bytes)
contents = st.lists(awkward, max_size=40).map(bytes)
replies = st.builds(Reply, addresses, pairs, awkward, contents, st.just("full"))
requests = st.builds(Request, addresses, pairs, contents)


def deframer(parse=frames.parse_reply):
    return Deframer(frames.START, parse, Discarded())


def decode(stream, size=1, parse=frames.parse_reply):
    decoder = deframer(parse)
    pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
    return [frame for piece in pieces for frame in decoder.feed(piece)]


@pytest.mark.parametrize(("frame", "code", "data"), REQUESTS)
def test_a_request_from_the_manuals(frame, code, data):
    request = Request(0, hexes(code), hexes(data))
    assert frames.encode_request(*request) == hexes(frame)
    assert frames.parse_request(hexes(frame)) == (request, len(hexes(frame)))


@pytest.mark.parametrize(("frame", "sender", "code", "data"), REPLIES)
def test_a_reply_from_the_manuals(frame, sender, code, data):
    reply = Reply(sender, hexes(code), 0, hexes(data))
    assert frames.encode_reply(*reply) == hexes(frame)
    assert frames.parse_reply(hexes(frame)) == (reply, len(hexes(frame)))


@pytest.mark.parametrize(
    ("checksum", "rule"), [("17", "full"), ("14", "without-code"), ("03", "without-status")]
)
def test_a_failure_may_leave_a_part_out_of_its_checksum(checksum, rule):
    frame, reply = hexes(f"AABB 0600 0000 0102 14 {checksum}"), NO_CARD._replace(checksum=rule)
    assert decode(frame) == [reply]
    assert frames.encode_reply(*reply) == frame


def test_a_failures_checksum_may_be_its_status_alone():
    frame, reply = hexes("AABB 0600 0100 0102 14 14"), Reply(1, b"\1\2", 0x14, b"", "status-only")
    assert decode(frame) == [reply]
    assert frames.encode_reply(*reply) == frame


@pytest.mark.parametrize(
    "frame",
    [
        "AABB 0600 0000 0102 14 15",
        "AABB 0600 0000 0402 00 00",  # a success, without the code
        "AABB 0700 0000 0102 14 01 15",  # a failure with data, without the code
        "AABB 0700 0000 0102 14 01 02",  # and without the status
    ],
)
def test_no_other_checksum_passes(frame):
    assert decode(hexes(frame)) == []


@given(st.lists(replies, max_size=4), st.integers(1, 40))
def test_any_split_gives_the_same_replies(sent, size):
    assert decode(b"".join(frames.encode_reply(*reply) for reply in sent), size) == sent


@given(st.lists(requests, max_size=4), st.integers(1, 40))
def test_any_split_gives_the_same_requests(sent, size):
    stream = b"".join(frames.encode_request(*request) for request in sent)
    assert decode(stream, size, frames.parse_request) == sent


@pytest.mark.parametrize(
    "frame",
    [
        "AABB 0700 AA00 00 0302 00 08 A3",
        "AABB 0700 00 AA00 0302 00 08 A3",
        "AABB 0700 0000 AA00 02 00 08 A0",
        "AABB 0700 0000 03 AA00 00 08 A1",
        "AABB 0600 0000 0302 AA00 AB",
        "AABB 0700 0000 0302 00 AA00 AB",
        "AABB 0800 0000 0302 00 AA00 BB 10",
        "AABB 0800 0000 0302 00 AA00 00 AB",
        "AABB 0700 0000 0302 00 AB AA00",
        "AABB AA00 00 0000 1102 00" + " 00" * 164 + " 13",
    ],
    ids=lambda frame: frame[:36],
)
def test_aa_is_stuffed_in_every_position(frame):
    wire = hexes(frame)
    reply, size = frames.parse_reply(wire)
    assert (frames.encode_reply(*reply), size) == (wire, len(wire))
    for at in range(len(wire)):
        decoder = deframer()
        assert decoder.feed(wire[:at]) + decoder.feed(wire[at:]) == [reply]


@pytest.mark.parametrize("stuffing", [b"", b"\0"])
def test_a_checksum_of_aa_ends_the_frame_at_once(stuffing):
    decoder = deframer()
    assert [frame.data for frame in decoder.feed(hexes("AABB 0700 0000 0302 00 AB AA"))] == [
        b"\xab"
    ]
    assert [frame.data for frame in decoder.feed(stuffing + SELECTED)] == [b"\x08"]


@pytest.mark.parametrize("parse", [frames.parse_reply, frames.parse_request])
@given(st.lists(st.binary(max_size=300) | st.sampled_from([b"\xaa\xbb\xff\0", b"\xaa\0" * 120])))
def test_garbage_leaves_the_buffer_bounded(parse, pieces):
    decoder = deframer(parse)
    for piece in pieces:
        decoder.feed(piece)
        assert len(decoder.buffer) < 4 + 2 * 255


@given(contents, st.integers(0, len(SELECTED) - 1), st.integers(1, 20))
def test_a_frame_is_found_at_once_behind_garbage_and_half_a_frame(garbage, kept, size):
    found = decode(garbage + SELECTED[:kept] + SELECTED, size)
    assert found[-1] == Reply(0x5152, b"\x03\x02", 0, b"\x08")


@pytest.mark.parametrize("frame", [hexes(example[0]) for example in REPLIES])
def test_no_single_flipped_bit_passes_for_a_success(frame):
    for bit in range(len(frame) * 8):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        assert [reply for reply in decode(bytes(damaged), 99) if not reply.status] == []


def test_a_frame_inside_card_data_stays_data():
    outer = Reply(2, b"\x08\x02", 0, SELECTED + bytes(5))
    assert decode(frames.encode_reply(*outer)) == [outer]
