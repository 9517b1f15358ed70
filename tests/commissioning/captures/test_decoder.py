import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr.commissioning.captures.decoder import Decoder
from busmgr.readers.toolkit import all_toolkits, find_toolkit
from tests.commissioning.captures.reading import SECRET, conversation, joined, toolkit_of
from tests.models import each_variant
from tests.support import hexes


def decode(model, text):
    return list(Decoder(toolkit_of(model)).pieces(hexes(text)))


@pytest.mark.parametrize(
    ("model", "text", "meant"),
    [
        (
            "sl500",
            "AABB05000000040105 AABB11001112040100534C3530304C2D3036303843",
            [("request", "rf_get_model", ""), ("reply", "rf_get_model", "ok, SL500L-0608")],
        ),
        (
            "cr500",
            "AABB0600000001010303 AABB0600BFFF01010040",
            [("request", "rf_init_com", "data 03"), ("reply", "rf_init_com", "ok")],
        ),
        ("cr500", "AABB060000000C01000D", [("request", "rf_antenna_sta", "data 00")]),
        ("cr500", "AABB0A00525102020046FFA6B8A4", [("reply", "rf_anticoll", "ok, 46FFA6B8")]),
        ("cr500", "AABB0600000001021414", [("reply", "rf_request", "no card")]),
        (
            "rfid-m1",
            "02800198020001 1A03 02800105001EA68671CB03",
            [("request", "MF_HLRequest", "data 01"), ("reply", "MF_HLRequest", "ok, 1EA68671")],
        ),
        ("acg-dual", "026401781D03", [("request", "Reset", "")]),
        (
            "acg-dual",
            "020101737303 020002054E4903",
            [("request", "Select", ""), ("reply", "Select", "no card")],
        ),
        (
            "acg-dual-ascii",
            b"s1EA68671\r\nrp0B41\r\n".hex(),
            [
                *(("request", "Select", ""), ("reply", "Select", "ok, 1EA68671")),
                *(("request", "Read EEPROM", "data 0B"), ("reply", "Read EEPROM", "ok, 65")),
            ],
        ),
        ("rfid-m1", "0280010111 9103", [("reply", None, "no card")]),
        (
            "rhmmf1rw",
            "02 06 024101014303 02 06 02000204000403",
            [
                *(("control", "STX", ""), ("control", "ACK", "")),
                ("request", "Request", "data 01"),
                *(("control", "STX", ""), ("control", "ACK", "")),
                ("reply", "Request", "ok, 4"),
            ],
        ),
    ],
)
def test_frames_from_the_manuals_are_named(model, text, meant):
    pieces = decode(model, text)
    assert [(piece.kind, piece.command) for piece in pieces] == [each[:2] for each in meant]
    for piece, (_, _, meaning) in zip(pieces, meant, strict=True):
        assert piece.meaning().startswith(meaning) and piece.problem is None


@pytest.mark.parametrize(
    ("model", "text", "command", "at", "problem"),
    [
        ("cr500", "AABB05000000040106", "rf_get_model", 8, "06 should be 05"),
        ("cr500", "AABB0600000001025250", "rf_request", 9, "50 should be 51"),
        ("rfid-m1", "0280010A01008B03", "GetVerNum", 6, "8B should be 8A"),
        ("acg-dual", "0200084475616C20322E323203", "Get Version", 11, "32 should be 3A"),
        ("rhmmf1rw", "0045004403", "Halt", 3, "44 should be 45"),
    ],
)
def test_a_bad_checksum_is_pointed_at_and_decoding_goes_on(model, text, command, at, problem):
    first, second = decode(model, text * 2)
    assert (first.command, first.checksum_at) == (command, at)
    assert first.problem == f"bad checksum: {problem}"
    assert second.checksum_at == at + first.size


def shows_the_key(pieces):
    shown = repr(pieces).replace(" ", "").upper()
    spelt = bytes(SECRET).hex().upper()
    return any(part in shown for part in (spelt[:8], spelt[-8:], spelt[:4].encode().hex().upper()))


@each_variant
@pytest.mark.looptime
async def test_a_whole_session_is_named_with_its_key_hidden(variant):
    stream = joined(await conversation(sim := variant.sim()))
    pieces = list(Decoder(find_toolkit(sim.handle)).pieces(stream))
    assert [piece.command for piece in pieces if piece.kind == "request"] == list(sim.commands)
    assert [piece for piece in pieces if piece.problem or not piece.command] == []
    assert not shows_the_key(pieces)


@given(st.lists(st.sampled_from([0, 1, 2, 3, 5, 6, 0x0A, 0x0D, 0x73, 0xAA, 0xBB]), max_size=40))
def test_any_bytes_are_accounted_for_once(values):
    for toolkit in all_toolkits():
        at = 0
        for piece in Decoder(toolkit).pieces(bytes(values)):
            assert piece.offset == at
            at += piece.size
        assert at == len(values)
