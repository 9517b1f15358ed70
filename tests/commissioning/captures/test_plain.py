"""Bytes as people type them and programs log them."""

import pytest

from tests.commissioning.captures.reading import bytes_in, decoded, kinds
from tests.support import hexes

GET_MODEL = hexes("AA BB 05 00 00 00 04 01 05")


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
    assert bytes_in(text) == GET_MODEL


def test_any_bytes_come_back_from_their_python_form():
    assert bytes_in(f"got {bytes(range(256))!r}") == bytes(range(256))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("AA BB 0G 00", "line 1, column 7"),
        ("AA BB\n05 O0", "line 2, column 4"),
        ("AA BB 050", "line 1, column 7"),
        ("0xAA 0xZZ", "line 1, column 6"),
        ("AABB0500000004010", "line 1, column 1"),
        ("AABB05000O00040105", "line 1, column 1"),
        ("AA BB oops 05", "line 1, column 7"),
        ("nothing to see", "no hex"),
    ],
)
def test_a_slip_is_pointed_at_and_never_skipped(text, place):
    with pytest.raises(ValueError, match=place):
        bytes_in(text)


