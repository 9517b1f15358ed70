from hypothesis import given
from hypothesis import strategies as st

from busmgr.bus import Discarded
from busmgr.readers import Deframer
from busmgr.readers.rfid_m1 import frames

octet = st.integers(0, 255)
replies = st.builds(frames.Reply, octet, octet, octet, st.binary(max_size=80))


def deframer():
    return Deframer(frames.STX, frames.parse_reply, Discarded())


@given(st.lists(replies, max_size=4), st.integers(1, 40))
def test_any_split_gives_the_same_frames(sent, size):
    stream, decoder = b"".join(frames.encode_reply(*reply) for reply in sent), deframer()
    pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
    assert [frame for piece in pieces for frame in decoder.feed(piece)] == sent
    assert vars(decoder.discarded) == {}


@given(st.lists(st.binary(max_size=300) | st.just(b"\x02\x02\x02\x51"), max_size=20))
def test_garbage_leaves_the_buffer_bounded(pieces):
    decoder = deframer()
    for piece in pieces:
        decoder.feed(piece)
        assert len(decoder.buffer) < 87


@given(st.lists(st.sampled_from([0, 2, 0x50, 0xFF]), max_size=6).map(bytes))
def test_a_frame_is_found_behind_false_starts(noise):
    decoder = deframer()
    found = decoder.feed(noise + bytes.fromhex("02 80 01 01 11 91 03")) + decoder.abandon()
    assert found == [frames.Reply(0x80, 1, 0x11, b"")]
    assert decoder.discarded.noise_bytes == len(noise)


def test_no_single_flipped_bit_passes():
    frame = bytes.fromhex("02 80 01 05 00 1E A6 86 71 CB 03")
    for bit in range(len(frame) * 8):
        damaged, decoder = bytearray(frame), deframer()
        damaged[bit // 8] ^= 1 << bit % 8
        assert decoder.feed(bytes(damaged)) + decoder.abandon() == []


def test_a_frame_inside_card_data_stays_data():
    inner, decoder = bytes.fromhex("02 80 01 05 00 1E A6 86 71 CB 03"), deframer()
    outer = frames.encode_reply(0x80, 2, 0, inner + bytes(5))
    found = [frame for value in outer for frame in decoder.feed(bytes([value]))]
    assert [frame.address for frame in found] == [2]
