"""No byte of a key is shown, whatever has become of the frame that carried it."""

import re
from functools import cache
from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import busmgr
from busmgr.commissioning.captures.capture import Capture, Chunk
from busmgr.commissioning.captures.conversation import decode_capture
from busmgr.commissioning.captures.scanner import is_noise
from busmgr.readers.osdp import frames as osdp
from busmgr.sim.models import find_simulator
from tests.commissioning.captures.reading import conversation, decoded, toolkit_of
from tests.support import in_virtual_time

MODELS = ("rfid-m1", "cr500", "sl500", "acg-dual", "acg-dual-ascii", "rhmmf1rw", "osdp")
# These hold bytes that pass for lengths, start and end marks, handshakes and stuffing.
KEYS = ("C1C2C3C4C5C6", "A1B2C3D401F6", "020615030201", "AABB05000307", "7F0100030303")


def osdp_conversation(secret):
    """With no secure channel: a key is installed, a PIN is typed, and a digit comes as a card."""
    turns = []
    for crc in True, False:
        for command, data, reply, report in (
            (0x61, b"\0", 0x45, bytes(range(32, 44))),
            (0x75, b"\1\x10" + secret * 2 + secret[:4], 0x40, b""),
            (0x60, b"", 0x40, b""),
            (0x60, b"", 0x53, b"\0\6" + secret),
            (0x60, b"", 0x50, b"\0\0\x30\0" + secret),
            (0x65, b"", 0x49, b"\0\1"),
        ):
            turns.append(("sent", b"\xff" + osdp.encode(1, 1, command, data, crc=crc)))
            turns.append(("received", osdp.encode(0x81, 1, reply, report, crc=crc)))
    return turns


@cache
def traffic(model, key):
    """Each byte as (direction, value, whether it is of the key)."""
    raw = bytes.fromhex(key)
    if model == "osdp":
        turns = osdp_conversation(raw)
    else:
        turns = in_virtual_time(conversation(find_simulator(model)(), busmgr.Key(key)))
    spellings = raw, raw.replace(b"\xaa", b"\xaa\x00"), key.encode()
    pattern, marked = re.compile(b"|".join(map(re.escape, spellings))), []
    for direction, data in turns:
        secret = {at for found in pattern.finditer(data) for at in range(*found.span())}
        marked.append([(direction, value, at in secret) for at, value in enumerate(data)])
    assert sum(any(is_key for *_, is_key in turn) for turn in marked) >= 4
    return marked


def keyed(turns):
    return [index for index, turn in enumerate(turns) if any(is_key for *_, is_key in turn)]


def assert_hidden(model, marked, with_directions):
    chunks = [
        Chunk(bytes(value for _, value, _ in run), direction=direction)
        for direction, run in groupby(marked, lambda byte: byte[0] if with_directions else None)
    ]
    pieces = list(decode_capture(Capture("test", chunks), toolkit_of(model), pytest.fail))
    assert sum(piece.size for piece in pieces) == len(marked)
    for piece in pieces:
        covered = marked[piece.offset : piece.offset + piece.size]
        if not any(is_key for *_, is_key in covered):
            continue
        story = f"{piece} in {bytes(value for _, value, _ in marked).hex(' ')}"
        assert not (piece.data or piece.value or "should be" in (piece.problem or "")), story
        assert piece.frame is None or is_noise(bytes.fromhex(piece.frame)), story
        if covered[0][2] and piece.kind != "reply":  # or a reply that is the key, repeated
            assert (piece.command, piece.address) == (None, None), story


def changed(turn, at, value):
    return [*turn[:at], (turn[at][0], value, False), *turn[at + 1 :]]


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=40)
@given(data=st.data())
def test_no_damage_near_a_key_uncovers_it(model, data):
    turns = traffic(model, data.draw(st.sampled_from(KEYS)))
    index = data.draw(st.sampled_from(keyed(turns))) - data.draw(st.sampled_from([0, 0, 0, 1, 2]))
    turn, value = turns[index], data.draw(st.integers(0, 255))
    at = data.draw(st.integers(0, len(turn) - 1))
    for damaged in (
        changed(turn, at, value),
        changed(turn, at, turn[at][1] ^ 1 << value % 8),
        [*turn[:at], (turn[0][0], value, False), *turn[at:]],
        turn[:at] + turn[at + 1 + value % 4 :],
        turn[:at],
    ):
        around = [*turns[max(0, index - 4) : index], damaged, *turns[index + 1 : index + 7]]
        for with_directions in False, True:
            assert_hidden(model, [byte for each in around for byte in each], with_directions)


@pytest.mark.parametrize("model", MODELS)
def test_a_frame_by_itself_keeps_its_key_when_cut_or_given_another_length(model):
    turns = traffic(model, KEYS[1])
    for turn in {len(turns[index]): turns[index] for index in keyed(turns)}.values():
        for at in range(len(turn)):
            assert_hidden(model, turn[:at], with_directions=False)
            assert_hidden(model, turn[at:], with_directions=False)
        for at in 2, 3, 4:
            for length in range(len(turn) + 2):
                assert_hidden(model, changed(turn, at, length), with_directions=False)


def test_the_end_of_a_key_is_not_taken_for_a_command():
    pieces, _ = decoded("02 06 27 73 09 00 01 A1 B2 C3 D4 01 F6 AE 03", "rhmmf1rw")
    shown = [(piece.command, piece.frame) for piece in pieces]
    assert shown == [("STX", "02"), ("ACK", "06"), (None, None), (None, None)]


def test_a_length_that_ends_a_frame_inside_its_key_with_a_good_checksum():
    # A login whose length should be 0D. The key's second byte happens to be the sum so far.
    login, rest = decoded("AA BB 08 00 00 00 07 02 60 04 C1 A0 C3 C4 C5 C6 04")[0]
    assert (login.command, login.frame, rest.frame) == ("rf_M1_authentication2", None, None)


def test_a_length_that_takes_in_the_login_that_follows():
    login = "02 01 09 6C 01 AA C1 C2 C3 C4 C5 C6 C8 03"
    (select,), _ = decoded(f"02 01 0F 73 7C 03 {login}", "acg-dual")
    assert (select.command, select.problem, select.frame) == ("Select", None, None)


def test_a_single_digit_of_a_pin_is_hidden():
    frame = osdp.encode(0x81, 1, 0x53, b"\0\x017")
    (piece,), _ = decoded(frame.hex(), "osdp")
    assert (piece.command, piece.frame, piece.data) == ("KEYPAD", None, None)
