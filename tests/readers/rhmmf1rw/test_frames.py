"""Blocks, and the handshake as a state machine with no line."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr import ReaderError
from busmgr.bus import Discarded, Done, Send
from busmgr.readers import BadFrameError, NotAFrameError
from busmgr.readers.rhmmf1rw import commands
from busmgr.readers.rhmmf1rw.exchange import Handshake, Link
from busmgr.readers.rhmmf1rw.frames import ACK, STX, Block, encode_block, parse_block
from tests.support import hexes

octet = st.integers(0, 255)
awkward = st.sampled_from(b"\x00\x02\x03\x06\x15\x20\x7f\xff") | octet


def read_awaiting_its_result():
    exchange = Handshake(commands.READ, b"\x04", Link())
    exchange.discarded = Discarded()
    assert exchange.start().data == STX
    for heard, answer in (ACK, hexes("20 46 01 04 63 03")), (STX, ACK):
        exchange.sent()
        assert exchange.feed(heard).data == answer
    exchange.sent()
    return exchange


@given(octet, octet, st.binary(max_size=22))
def test_a_block_parses_once_it_is_whole(sequence, code, data):
    block = encode_block(sequence, code, data)
    assert parse_block(block + b"more") == (Block(sequence, code, data), len(block))
    assert {parse_block(block[:size]) for size in range(len(block))} == {None}


def test_no_flipped_bit_is_accepted():
    block = int.from_bytes(hexes("21 00 04 1E A6 86 71 6A 03"))
    for bit in range(72):
        with suppress(BadFrameError, NotAFrameError):
            assert parse_block((block ^ 1 << bit).to_bytes(9)) is None


@given(st.lists(awkward, min_size=16, max_size=16).map(bytes), st.integers(1, 21))
def test_a_result_survives_any_contents_and_any_split(data, size):
    exchange, block = read_awaiting_its_result(), encode_block(0x20, 0, data)
    *early, last = [exchange.feed(block[at : at + size]) for at in range(0, 21, size)]
    assert (any(early), last) == (False, Done(data))


@given(st.lists(st.lists(awkward, min_size=1, max_size=40).map(bytes), max_size=30))
def test_garbage_gets_a_bounded_buffer_and_few_answers(chunks):
    exchange, sent = read_awaiting_its_result(), []
    for chunk in chunks:
        with suppress(ReaderError):
            if isinstance(step := exchange.feed(chunk), Send):
                sent.append(step.data)
        assert len(exchange._frames.buffer) < 27
    assert b"".join(sent) in [ACK * count for count in range(6)]


def test_a_zero_ahead_of_no_card_is_not_another_block():
    with pytest.raises(ReaderError, match="MI_NOTAGERR"):
        read_awaiting_its_result().feed(hexes("00 20 01 00 21 03"))


def test_a_false_stx_cannot_displace_a_command_that_has_yet_to_go_out():
    exchange = Handshake(commands.TRANSFER, b"\x05", Link())
    exchange.discarded = Discarded()
    exchange.start()
    exchange.sent()
    assert exchange.feed(ACK).data == hexes("20 4B 01 05 6F 03")
    assert (exchange.feed(STX), exchange.delivered) == (None, False)
    exchange.sent()
    assert exchange.delivered


def test_an_ack_for_a_false_stx_is_withdrawn_when_the_result_starts():
    exchange, block = read_awaiting_its_result(), encode_block(0x20, 0, bytes(16))
    assert exchange.feed(STX).data == ACK
    assert exchange.feed(block[:1]).data == b""
    assert exchange.feed(block[1:]) == Done(bytes(16))
