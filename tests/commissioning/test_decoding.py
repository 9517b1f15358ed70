import pytest
from hypothesis import given
from hypothesis import strategies as st

import busmgr
from busmgr.commissioning.decoding import Decoder
from busmgr.commissioning.pasted import parse_hex
from busmgr.readers.models import MODELS, find_model
from busmgr.readers.toolkit import all_toolkits, find_toolkit
from busmgr.sim import MifareClassic, SimLine
from busmgr.sim.models import find_simulator
from tests.models import each_variant
from tests.support import handle_for, hexes

GET_MODEL = hexes("AA BB 05 00 00 00 04 01 05")
SECRET = busmgr.Key("C1C2C3C4C5C6")


def decode(model, text):
    return list(Decoder(find_toolkit(find_model(model))).pieces(hexes(text)))


@pytest.mark.parametrize(
    "text",
    [
        "aabb05000000040105",
        "AA BB 05 00\r\n00 00 04 01 05\r\n",
        "0xAA, 0xbb, 0X05, 0x00,0x00,0x0,0x04,0x01,0x05",
        "0xAABB05000000040105",
        "{0xAA, 0xBB, 0x05, 0x00, 0x00, 0x00, 0x04, 0x01, 0x05}; // get model",
        "AA:BB:05:00:00:00:04:01:05",
        "AA-BB-05-00-00-00-04-01-05",
        "AAh BBh 05h 00h 00h 00h 04h 01h 05h",
        "AA BB 5 0 0 0 4 1 5",
        r"b'\xaa\xbb\x05\x00\x00\x00\x04\x01\x05'",
        "\x1b[32mTX\x1b[0m \x1b[1;36mAA BB 05 00 00 00 04 01 05\x1b[0m",
        "Host ⇒ SL500: AABB05000000040105",
        "[2026-01-01 08:00:00.123] TX: AA BB 05 00 00 00 04 01 05 (get model)",
        "Jan 12 08:00:00 gate doors[312]: -> AA BB 05 00 00 00 04 01 05",
        "12.345 ms\tAA BB 05 00 00 00 04 01 05",
        "08:00:00 AA BB 05 00 00 00 04 01 05",
        "Capture of the lobby\n\nAA BB 05 00 00 00 04 01 05  # 9 bytes",
        "00000000: aabb 0500 0000 0401 05                   .........",
        "00000000  aa bb 05 00 00 00 04 01  05                       |.........|\n00000009\n",
        '{"event": "up", "line": "10"}\n{"reader": "12", "frame": "AA BB 05 00 00 00 04 01 05"}',
        "Time [s],Value,Parity Error,Framing Error\n"
        + "".join(f"0.00{n}52,0x{byte:02X},,\n" for n, byte in enumerate(GET_MODEL)),
        "name,type,start_time,duration,data\n"
        + "".join(
            f'"Async Serial","data",{n}.5,8.2e-05,0x{b:02X}\n' for n, b in enumerate(GET_MODEL)
        ),
        "".join(f"uart-1: {byte:02X}\n" for byte in GET_MODEL),
    ],
)
def test_hex_is_found_however_it_was_pasted(text):
    assert parse_hex(text) == GET_MODEL


def test_any_bytes_come_back_from_their_python_form():
    assert parse_hex(f"got {bytes(range(256))!r}") == bytes(range(256))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("AA BB 0G 00", "line 1, column 7"),
        ("AA BB\n05 O0", "line 2, column 4"),
        ("AA BB 050", "line 1, column 7"),
        ("0xAA 0xZZ", "line 1, column 7"),
        ("AABB0500000004010", "line 1, column 1"),
        ("AABB05000O00040105", "line 1, column 1"),
        ("AA BB oops 05", "line 1, column 7"),
        ("nothing to see", "no hex"),
    ],
)
def test_a_slip_is_pointed_at_and_never_skipped(text, place):
    with pytest.raises(ValueError, match=place):
        parse_hex(text)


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


async def conversation(sim):
    """Every byte of a session that uses, writes and reads back a secret key."""
    card = MifareClassic("1EA68671")
    card.set_keys(1, SECRET, SECRET)
    sim.present(card)
    line, heard = SimLine(sim, echo="whole"), bytearray()
    deliver = line._to_host
    line._to_host = lambda data: (heard.extend(data), deliver(data))
    async with busmgr.open_bus(line, line.baudrate) as bus:
        await (door := handle_for(bus, sim)).version()
        async with door.mifare(SECRET) as session:
            await session.set_value(4, 5)
            await session.decrement(4, 1)
            await session.change_keys(1, SECRET, SECRET)
        sim.remove()
        await door.poll()
    return bytes(heard)


def shows_the_key(pieces):
    shown = repr(pieces).replace(" ", "").upper()
    spelt = bytes(SECRET).hex().upper()
    return any(part in shown for part in (spelt[:8], spelt[-8:], spelt[:4].encode().hex().upper()))


@each_variant
@pytest.mark.looptime
async def test_a_whole_session_is_named_with_its_key_hidden(variant):
    stream = await conversation(sim := variant.sim())
    pieces = list(Decoder(find_toolkit(sim.handle)).pieces(stream))
    assert [piece.command for piece in pieces if piece.kind == "request"] == list(sim.commands)
    assert [piece for piece in pieces if piece.problem or not piece.command] == []
    assert not shows_the_key(pieces)


@pytest.mark.looptime
@pytest.mark.parametrize("model", MODELS.names())
async def test_no_damage_uncovers_a_key(model):
    stream = await conversation(find_simulator(model)())
    toolkit = find_toolkit(find_model(model))
    keyed = [p for p in Decoder(toolkit).pieces(stream) if p.frame is None]
    for piece in keyed[0], keyed[-1]:
        frame = stream[piece.offset : piece.offset + piece.size]
        for at in range(len(frame)):
            flipped = frame[:at] + bytes([frame[at] ^ 0x04]) + frame[at + 1 :]
            for damaged in flipped, frame[:at], frame[at:], frame[:at] + frame[at + 1 :]:
                assert not shows_the_key(list(Decoder(toolkit).pieces(damaged)))


@given(st.lists(st.sampled_from([0, 1, 2, 3, 5, 6, 0x0A, 0x0D, 0x73, 0xAA, 0xBB]), max_size=40))
def test_any_bytes_are_accounted_for_once(values):
    for toolkit in all_toolkits():
        at = 0
        for piece in Decoder(toolkit).pieces(bytes(values)):
            assert piece.offset == at
            at += piece.size
        assert at == len(values)
