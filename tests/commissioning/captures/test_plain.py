"""Bytes as people type them and programs log them."""

import pytest

from tests.commissioning.captures.reading import bytes_in, decoded, kinds, read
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
        "Dec 12 08:00:00 db doors: AA BB 05 00 00 00 04 01 05 (crc=05)",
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
        "".join(f"5E-04,0x{byte:02X},,\n" for byte in GET_MODEL),
        "TX: AA BB 05 00\n\0\0\0TX: 00 00 04 01 05\n",
        '[\n  {\n    "reader": "a",\n    "frame": "AA BB 05 00 00 00 04 01 05"\n  }\n]',
        '[{"frame": "AA BB 05 00"}, {"frame": "00 00 04 01 05"}]',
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


ASKED, ANSWER = "AA BB 05 00 03 00 04 02 05", "AA BB 06 00 03 00 04 02 00 05"


@pytest.mark.parametrize(
    "text",
    [
        f"TX: {ASKED} RX: {ANSWER}",
        f"{ASKED} -> {ANSWER}",
        f"{ASKED} => {ANSWER} (12 ms)",
        f"out={ASKED.replace(' ', '')} in={ANSWER.replace(' ', '')} len=10",
        f"halt: {ASKED}, answer: {ANSWER}",
        f"sent 9 bytes: {ASKED}; received (10): {ANSWER}",
        f"TX {hexes(ASKED)!r} RX {bytearray(hexes(ANSWER))!r}",
        f"{list(hexes(ASKED))} -> {list(hexes(ANSWER))}",
        "TX: -86 -69 5 0 3 0 4 2 5\nRX: -86 -69 6 0 3 0 4 2 0 5",
    ],
)
def test_every_part_of_a_line_is_read_with_its_direction(text):
    chunks = read(text).chunks
    assert [chunk.data for chunk in chunks] == [hexes(ASKED), hexes(ANSWER)]
    assert [chunk.direction for chunk in chunks] in (["sent", "received"], [None, None])
    assert kinds(text) == "request reply"


def test_single_bytes_between_labels_are_kept():
    assert bytes_in("TX: 02 RX: 06 TX: 00 45 00 45 03\n02 -> 06") == hexes("0206 0045004503 0206")


@pytest.mark.parametrize("text", ["2 1 1 73 73 3", "2 1 1 99 99 3", "2, 1, 1, 115, 115, 3"])
def test_numbers_that_fit_either_base_are_read_as_the_command_says(text):
    assert decoded(text, "acg-dual")[0][0].problem is None


def test_checksums_tell_decimal_from_hex():
    assert bytes_in("0 69 0 69 3 1 65 1 1 65 3 2 70 1 10 79 3", "rhmmf1rw")[-5:] == hexes(
        "46010A4F03"
    )


def test_text_that_may_have_been_bytes_is_mentioned():
    _, remarks = decoded(f"Lobby\nDoor 12\n{ASKED}\noverrun\n17 TX: {ASKED}")
    assert remarks == ["Text on line 2 and 2 more was taken for words, not bytes."]


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("[170, 187, 5]\n[170, 287, 5]", "line 2, column 7: expected numbers from 0 to 255"),
        ("TX: AA BB 0G 00 03 00 RX: AA BB", "line 1, column 11"),
    ],
)
def test_a_slip_is_found_in_decimal_and_before_a_label(text, place):
    with pytest.raises(ValueError, match=place):
        read(text)
