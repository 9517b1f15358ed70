"""Frames, cryptography and card formats, against bytes recorded from other implementations."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import busmgr
from busmgr.bus import Discarded
from busmgr.readers import Deframer
from busmgr.readers.osdp import Capabilities, Capability, Function, Identity, formats, frames
from busmgr.readers.osdp.keys import DEFAULT_KEY
from busmgr.readers.osdp.secure import Session
from tests.readers.osdp.rigs import BADGE, KEY, handle, parsed
from tests.support import hexes, scripted

HID_ID = "53 80 14 00 04 45 00 06 8E 01 01 1D 59 00 7A 05 3E 00 B6 C9"
HID_CAP = (
    "53 80 35 00 05 46 01 00 00 02 00 00 03 01 00 04 04 01 05 02 01 06 00 00 07 00 00 08 01 00"
    "09 01 01 0A 92 03 0B 92 03 0C 00 00 0E 00 00 0F 00 00 10 01 00 4D 8F"
)
A, B = hexes("5C19E7A2408DB36F"), hexes("67C6697351FF4AEC")
CHLNG = "530113000E 031101 76 5C19E7A2408DB36F 7F59"
CCRYPT = (
    "53812B000E 031201 76 01020100E9030000 67C6697351FF4AEC 08EBEB365E2FDB32A946F309C217E33A 1FB2"
)
SCRYPT = "53011B000F 031301 77 19EFE9BFC0ADE330E5904AA1316EE1B9 89FA"
RMAC_I = "53811B000F 031401 78 FE1FA6353DD9C0E5221E65684733DF42 7736"
WIEGAND = {26: "0606C040", 34: "000606C040", 35: "4030036000", 37: "000600D808"}


def sifted(data):
    deframer = Deframer(b"", frames.parse, Discarded())
    return deframer.feed(data) + deframer.abandon(), deframer.discarded


def reply(sequence, code, data=""):
    return frames.encode(0x80, sequence, code, hexes(data))


def request(sequence, code, data=""):
    return b"\xff" + frames.encode(0, sequence, code, hexes(data))


def test_both_check_methods():
    for crc, frame in (True, "53 00 09 00 04 61 00 C0 66"), (False, "53 00 08 00 00 61 00 44"):
        assert frames.encode(0, 0, 0x61, b"\0", crc=crc) == hexes(frame)
        assert parsed(hexes(frame))[:5] == (0, 0, b"", 0x61, b"\0")


@pytest.mark.parametrize("marks", [0, 1, 5, 100])
def test_any_number_of_marks(marks):
    (frame,), discarded = sifted(b"\xff" * marks + hexes("53 81 08 00 04 79 72 A1"))
    assert (frame.address, frame.code) == (0x81, 0x79)
    assert marks == 100 or discarded.noise_bytes == 0


def test_no_flipped_bit_passes_and_the_next_frame_is_found():
    good = hexes(HID_ID)
    for bit in range(8 * len(good)):
        bad = (int.from_bytes(good) ^ 1 << bit).to_bytes(len(good))
        found, discarded = sifted(b"\xff" + bad + b"\xff" + good)
        assert found == [parsed(good)] and discarded.bad_frames <= 1


@given(st.binary(max_size=40), st.integers(0, 255), st.booleans())
def test_any_contents_under_a_good_check_are_a_frame_or_noise(body, control, crc):
    head = bytes([0x53, 0x81, len(body) + 6 + crc, 0, control & ~4 | crc << 2])
    for frame in sifted(head + body + frames._check(head + body, crc))[0]:
        assert len(frame.mac) in (0, 4) and frame.signed.endswith(bytes([frame.code]) + frame.data)


def test_a_session_recorded_from_libosdp():
    session = Session(KEY, A)
    assert session.reader_proof(B) == parsed(hexes(CCRYPT)).data[16:]
    assert session.panel_proof(B) == (proof := parsed(hexes(SCRYPT)).data)
    assert session.start_chain(proof) == parsed(hexes(RMAC_I)).data
    assert session.seal(1, 1, 0x60, b"", 0x15) == hexes("53010E000D 0215 60 DC0F6C48 0D9D")
    card = parsed(hexes("53811E000D 0218 50 C1745F2548ADBA8B4341D20FFFF01AFC 10E8E00D 78D5"))
    assert session.unseal(card._replace(mac=bytes(4))) is None  # and the chain stays
    assert session.unseal(card) == hexes("00011A00") + BADGE
    assert session.seal(1, 2, 0x68, hexes("00051E00"), 0x17) == hexes(
        "53011E000E 0217 68 64ACD6EEFBA43148401200EEE9BD0C66 722EF090 9BE4"
    )
    assert session.unseal(parsed(hexes("53810E000E 0216 40 7D3FA1E9 2286"))) == b""


def test_the_sample_under_the_default_key():
    session = Session(DEFAULT_KEY, bytes(range(0xB0, 0xB8)))
    first_mac = session.start_chain(session.panel_proof(bytes(range(0xA0, 0xA8))))
    assert first_mac == hexes("B2A30057EB98BA2229EC1F875662B524")


@pytest.mark.looptime
async def test_the_handshake_is_the_recorded_one_byte_for_byte(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", lambda size: A)
    inner = Session(KEY, A)
    inner.start_chain(inner.panel_proof(B))
    async with scripted(
        (b"\xff" + frames.encode(1, 0, 0x61, b"\0"), frames.encode(0x81, 0, 0x45, bytes(12))),
        (b"\xff" + frames.encode(1, 1, 0x62, b"\0"), frames.encode(0x81, 1, 0x46)),
        ("FF" + CHLNG, CCRYPT),
        ("FF" + SCRYPT, RMAC_I),
        (b"\xff" + inner.seal(1, 1, 0x61, b"\0", 0x17), None),
        retries=0,
    ) as bus:
        with pytest.raises(busmgr.ReplyTimeoutError):
            await handle(bus, 1, KEY).poll()


@pytest.mark.looptime
async def test_an_hid_reader_and_the_bytes_of_its_signals():
    async with scripted(
        ("FF 53 00 09 00 04 61 00 C0 66", HID_ID),
        (request(1, 0x62, "00"), HID_CAP),
        (request(2, 0x64), reply(2, 0x48, "0000")),
        (request(3, 0x60), reply(3, 0x50, "00011A00 0606C040")),
        (request(1, 0x69, "0000 01 00000000 0000 01 01000101"), reply(1, 0x40)),
        (request(2, 0x69, "0000 02 01000202 1400 01 01000000"), reply(2, 0x40)),
        (request(3, 0x6A, "00 02 02 00 01"), reply(3, 0x40)),
        (request(1, 0x80, "00068E 07"), reply(1, 0x90, "00068E 0809")),
    ) as bus:
        door = handle(bus, 0, None)
        assert (await door.poll()).number == 3456
        await door.led("red")
        await door.led("green", seconds=2)
        await door.beep(0.2)
        assert await door.manufacturer("00:06:8E", b"\x07") == b"\x08\x09"
        has = [it for it in ("beep", "text", "output", "inputs", "mifare") if door.supports(it)]
        assert has == ["beep"]
        for lacking in door.inputs(), door.output(0, True), door.text("Hello"):
            with pytest.raises(busmgr.UnsupportedError):
                await lacking


def test_an_hid_readers_identity_and_capabilities():
    identity = Identity.decode(parsed(hexes(HID_ID)).data)
    assert identity == Identity(hexes("00068E"), 1, 1, 0x7A00591D, "5.62.0")
    has = Capabilities(parsed(hexes(HID_CAP)).data + hexes("63 01 01"))
    assert (has[Function.LEDS], has.longest_frame) == (Capability(4, 1), 914)
    assert (has.count(Function.INPUTS), has[Function.HEADS], len(dict(has))) == (
        0,
        Capability(),
        16,
    )


@pytest.mark.parametrize(("bits", "data"), WIEGAND.items())
def test_a_known_format_has_fields_only_while_its_parity_holds(bits, data):
    data = hexes(data)
    card = formats.card_of(data, bits)
    assert (card.uid, card.bits, card.facility, card.number) == (data, bits, 12, 3456)
    assert formats.wiegand(12, 3456, bits) == data
    for bit in range(8 * len(data)):
        flipped = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        is_padding = bit < 8 * len(data) - bits
        assert formats.card_of(flipped, bits).number == (3456 if is_padding else None)


@given(st.binary(min_size=4, max_size=4), st.sampled_from([26, 34]))
def test_the_formats_agree_with_the_notation_of_a_uid(uid, bits):
    theirs = busmgr.Uid(uid).wiegand(bits)
    card = formats.card_of((int(theirs.bits, 2) << 6).to_bytes(bits // 8 + 1), bits)
    assert (card.facility, card.number) == (theirs.facility, theirs.number)
