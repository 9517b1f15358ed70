"""Each command against bytes worked out from the manual."""

import re
from pathlib import Path

import pytest

import busmgr
from busmgr import Key
from busmgr.errors import DamagedRequestError, RadioError
from busmgr.readers.rhmmf1rw import CheckStatus, Rhmmf1rw, Status, commands
from tests.support import hexes, scripted

pytestmark = pytest.mark.looptime

ID = "1E A6 86 71"
KEY, SECRET = Key("A0A1A2A3A4A5"), "A0 A1 A2 A3 A4 A5"
BLOCK = bytes(range(16))
DATA = BLOCK.hex(" ")
OK, OK_ID = "00 00 21", f"00 04 {ID} 6A"
VERSION = "RHMMF1RW 000102030405060708090A0B0C0D0E0F"
CHECK = f"53 16 {ID} 01 04 {DATA} 2E"

# (call, command block and result block between the sequence number 21 and ETX, result)
CASES = [
    (lambda r: r.request(), "41 01 01 60", "00 02 04 00 27", 0x0004),
    (lambda r: r.request(wake_all=False), "41 01 00 61", "00 02 44 03 64", 0x0344),
    (lambda r: r.anticollision(), "42 01 00 62", OK_ID, hexes(ID)),
    (lambda r: r.guarded_anticollision(), "71 02 00 00 52", OK_ID, hexes(ID)),
    (lambda r: r.guarded_anticollision(True), "71 02 01 00 53", OK_ID, hexes(ID)),
    (lambda r: r.select(ID), f"43 04 {ID} 29", "00 01 08 28", 8),
    (lambda r: r.authenticate_stored(3, kind="B"), "44 02 01 03 65", OK, None),
    (lambda r: r.authenticate_stored(20, 5, "B"), "72 03 01 14 05 40", OK, None),
    (lambda r: r.authenticate(2, KEY), f"73 08 00 02 {SECRET} 59", OK, None),
    (lambda r: r.halt(), "45 00 64", OK, None),
    (lambda r: r.read_block(4), "46 01 04 62", f"00 10 {DATA} 31", BLOCK),
    (lambda r: r.write_block(4, BLOCK), f"47 11 04 {DATA} 73", OK, None),
    (lambda r: r.increment(5, 0x01020304), "48 05 05 04 03 02 01 6D", OK, None),
    (lambda r: r.decrement(5, 30), "49 05 05 1E 00 00 00 76", OK, None),
    (lambda r: r.restore(5), "4A 01 05 6F", OK, None),
    (lambda r: r.transfer(6), "4B 01 06 6D", OK, None),
    (lambda r: r.change_value(5, -30), "70 07 C0 05 1E 00 00 00 05 88", OK, None),
    (lambda r: r.change_value(5, 30, to=6), "70 07 C1 05 1E 00 00 00 06 8A", OK, None),
    (lambda r: r.copy_value(5, 6), "70 03 C2 05 06 93", OK, None),
    (lambda r: r.store_key(3, KEY), f"4C 08 00 03 {SECRET} 67", OK, None),
    (lambda r: r.reset_field(), "4E 01 0A 64", OK, None),
    (lambda r: r.reset_field(0), "4E 01 00 6E", OK, None),
    (lambda r: r.led("off"), "50 00 71", OK, None),
    (lambda r: r.led("red"), "50 00 71", OK, None),
    (lambda r: r.led("green"), "51 00 70", OK, None),
    (lambda r: r.configure(), "52 00 73", OK, None),
    (lambda r: r.standby(), "3F 00 1E", OK, None),
    (lambda r: r.check_write(ID, 4, BLOCK, "B"), CHECK, OK, True),
    (lambda r: r.check_write(ID, 4, BLOCK, "B"), CHECK, "02 00 23", False),
    (lambda r: r.play_buzzer(0.15, 0.3, 3), "60 04 00 0A 14 03 58", OK, None),
    (lambda r: r.beep(), "60 04 00 07 00 01 43", OK, None),
    (lambda r: r.read_eeprom(0x30, 2), "61 02 30 02 70", "00 02 AB CD 45", b"\xab\xcd"),
    (lambda r: r.write_eeprom(0x30, b"\xab\xcd"), "62 04 30 02 AB CD 13", OK, None),
    (lambda r: r.version(), "61 02 00 10 52", f"00 10 {DATA} 31", VERSION),
]


def handshake(command, result):
    return [("02", "06"), (f"{command} 03", "02"), ("06", f"{result} 03")]


def after_config(command, result):
    return handshake("20 52 00 72", "20 00 00 20") + handshake(f"21 {command}", f"21 {result}")


@pytest.mark.parametrize(("call", "command", "result", "expected"), CASES)
async def test_literal_bytes(call, command, result, expected):
    steps = after_config(command, result)
    if command.startswith("4C"):
        steps += handshake("22 52 00 70", "22 00 00 22")
    async with scripted(*steps, baudrate=9600) as bus:
        reader = Rhmmf1rw(bus)
        await reader.configure()
        assert await call(reader) == expected


def test_every_command_has_literal_bytes():
    assert {int(case[1][:2], 16) for case in CASES} == set(commands.BY_CODE)
    assert len(commands.BY_CODE) == 25


def test_every_command_and_status_is_documented():
    page = (Path(__file__).parents[3] / "docs/models/rhmmf1rw.md").read_text()
    rows = re.findall(r"^\| `(\w\w)` \| (\w+) \| (.+) \| (safe|from start|never)", page, re.M)
    assert {int(code, 16): (name, repeat) for code, name, _, repeat in rows} == {
        code: (command.name, command.repeat.name.lower().replace("_", " "))
        for code, command in commands.BY_CODE.items()
    }
    methods = {method for row in rows for method in re.findall(r"`(\w+)`", row[2])}
    assert methods <= set(dir(Rhmmf1rw))
    assert [status.name for status in (*Status, *CheckStatus) if status.name not in page] == []


@pytest.mark.parametrize(
    ("result", "error", "status"),
    [
        ("01 00 20", busmgr.NoCardError, Status.MI_NOTAGERR),
        ("04 00 25", busmgr.AuthenticationError, Status.MI_AUTHERR),
        ("0A 00 2B", busmgr.AuthenticationError, Status.MI_NOTAUTHERR),
        ("0E 00 2F", busmgr.ReaderError, Status.MI_TRANSERR),
        ("1E 00 3F", busmgr.ReaderError, Status.MI_QUIT),
        ("FF 00 DE", DamagedRequestError, Status.COMM_ERR),
        ("06 00 27", DamagedRequestError, Status.MI_CODEERR),
        ("0B 00 2A", RadioError, Status.MI_BITCOUNTERR),
        ("63 00 42", busmgr.ReaderError, 99),
    ],
)
async def test_a_status_is_a_named_error(result, error, status):
    async with scripted(*after_config("4B 01 06 6D", result), retries=0) as bus:
        with pytest.raises(busmgr.ReaderError, match="Transfer") as caught:
            await Rhmmf1rw(bus).transfer(6)
    assert (type(caught.value), caught.value.status) == (error, status)


async def test_a_failed_check_is_not_taken_for_no_card():
    async with scripted(*after_config(CHECK, "01 00 20")) as bus:
        with pytest.raises(busmgr.ReaderError) as caught:
            await Rhmmf1rw(bus).check_write(ID, 4, BLOCK, "B")
    assert type(caught.value) is busmgr.ReaderError
    assert caught.value.status is CheckStatus.MIS_CHK_FAILED


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.select(b"abc"),
        lambda r: r.authenticate_stored(16),
        lambda r: r.authenticate_stored(1, kind="C"),
        lambda r: r.authenticate_stored(1, 16),
        lambda r: r.authenticate(64, KEY),
        lambda r: r.authenticate(1, "FFFFFFFFFFFF"),
        lambda r: r.store_key(16, KEY),
        lambda r: r.read_block(256),
        lambda r: r.write_block(4, b"short"),
        lambda r: r.check_write(ID, 4, "sixteen letters."),
        lambda r: r.decrement(5, -1),
        lambda r: r.change_value(5, "1"),
        lambda r: r.change_value(5, -(2**31)),
        lambda r: r.copy_value(5, 256),
        lambda r: r.reset_field(0.3),
        lambda r: r.reset_field("long"),
        lambda r: r.beep(4),
        lambda r: r.play_buzzer(0.1, cycles=None),
        lambda r: r.read_eeprom(0, 20),
        lambda r: r.read_eeprom(0x7F, 2),
        lambda r: r.write_eeprom(0x2F, b"a"),
        lambda r: r.write_eeprom(0x7E, b"abc"),
        lambda r: r.write_eeprom(0x30, b""),
    ],
)
async def test_a_bad_argument_sends_nothing(call):
    async with scripted() as bus:
        with pytest.raises(ValueError, match=r"must|run past"):
            await call(Rhmmf1rw(bus))
