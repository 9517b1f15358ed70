import pytest

from busmgr.cli.shared.files import as_text
from busmgr.commissioning.keys import parse_key_line, parse_keys, read_keys
from busmgr.sim import Ultralight
from tests.cards.dumps import TEXT_FORMATS, A, B, flipper_tag, locker, raw
from tests.support import hexes

FACTORY = "F" * 12


def listed(keys):
    return [secret.hex().upper() for secret in keys.secrets]


def from_file(data):
    data = data.encode() if isinstance(data, str) else data
    return read_keys(data, as_text(data))


def test_a_key_list_is_read_as_people_keep_it():
    keys = from_file(
        "# site keys\r\n\r\nffffffffffff\r\n  A0 A1 A2 A3 A4 A5  // lobby\r\n"
        "b0:b1:b2:b3:b4:b5, # purse\n0xFFFFFFFFFFFF\n'01-23-45-67-89-AB',-- old"
    )
    assert listed(keys) == [FACTORY, "A0A1A2A3A4A5", "B0B1B2B3B4B5", "0123456789AB"]
    assert keys.warning is None and FACTORY not in repr(keys).upper() and "xff" not in repr(keys)


def test_published_keys_move_to_the_front_but_are_never_added():
    assert listed(parse_key_line(f"{B}, {A} {FACTORY}")) == [FACTORY, B, A]
    assert listed(parse_key_line(B)) == [B]


@pytest.mark.parametrize("line", [A[:-1], f"{A}A6", f"{A[:-1]}G", f"{A} {B}", f"{A};{B}"])
def test_a_bad_key_is_named_by_its_line_alone(line):
    keys = parse_keys(f"{FACTORY}\n{line}\n{B}")
    assert listed(keys) == [FACTORY, B]
    assert keys.warning.startswith("line 2 is not a key") and A[:4] not in keys.warning


def test_many_bad_lines_make_one_short_warning():
    assert "9, 10, 11 and 990 more are not keys" in parse_keys(A + "\nno" * 1000).warning


@pytest.mark.parametrize("save", [raw, *TEXT_FORMATS])
def test_a_dump_gives_its_keys_and_their_places(save):
    keys = from_file(save(locker()))
    assert listed(keys) == [FACTORY, A, B]
    assert (keys.places[1, "A"], keys.places[1, "B"]) == (hexes(A), hexes(B))


def test_the_zeros_of_an_unread_sector_are_no_key():
    assert listed(from_file(raw(locker())[:64].ljust(1024, b"\0"))) == [FACTORY]


def test_proxmarks_and_flippers_key_files():
    keys = from_file(hexes(FACTORY + A + FACTORY * 15 + B + FACTORY * 14))
    assert (keys.places[1, "A"], keys.places[1, "B"]) == (hexes(A), hexes(B))
    assert listed(from_file(hexes(FACTORY * 32))) == [FACTORY]
    cache = f"Filetype: Flipper NFC keys\nVersion: 1\nKey A sector 1: {hexes(A).hex(' ')}\n"
    assert (listed(keys := from_file(cache)), keys.warning) == ([A], None)


@pytest.mark.parametrize("size", [192, 320, 1024])
def test_a_list_with_the_size_of_a_binary_file_is_still_a_list(size):
    assert listed(from_file(f"{A}\n#" + "\u043a" * (size // 2 - 7))) == [A]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        ("", "there is no key in it"),
        ("FFFF\n" * 12, "line 1 is not a key, nor is any other"),
        (bytes(range(100)), "100 bytes fit no dump"),
        (bytes(1024), "no MIFARE Classic key"),
        (flipper_tag(Ultralight("04112233445566")), "no MIFARE Classic key"),
    ],
    ids=range(5),
)
def test_a_file_without_a_key_is_an_error(data, problem):
    with pytest.raises(ValueError, match=problem):
        from_file(data)
