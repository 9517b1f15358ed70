"""Each command against bytes worked out from the manual, for a reader at address 1."""

import re
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

import busmgr
from busmgr import Key, RfidM1, Uid
from busmgr.errors import DamagedRequestError, NotAValueBlockError, RadioError
from busmgr.readers.rfid_m1 import Anticollision, Balance, Blocks, Identity, Status, commands
from tests.support import hexes, scripted

pytestmark = pytest.mark.looptime

ID = "1E A6 86 71"
UID = Uid(ID)
KEY = Key("A0A1A2A3A4A5")
BLOCK = bytes(range(16))
DATA = BLOCK.hex(" ")
SERIAL = "01 02 03 04 05 06 07 08"
OK, OK_UID, OK_ZERO, OK_5A = "01 00 80", f"05 00 {ID} CB", "05 00 00 00 00 00 84", "02 00 5A D9"
IDLE = {"wake_all": False}

# (call, request from the command byte to the BCC, reply from the length to the BCC, result)
CASES = [
    (lambda m: m.set_address(5), "06 0B 00 00 05" + " 00" * 8 + " 89", "02 00 05 86", None),
    (
        lambda m: m.set_address(5, serial_number=SERIAL),
        f"06 0B 00 01 05 {SERIAL} 80",
        "02 00 05 86",
        None,
    ),
    (lambda m: m.set_baudrate(76800), "07 02 00 04 80", "02 00 04 87", None),
    (lambda m: m.identity(), "09 01 00 89", f"0B 00 {SERIAL} 01 00 83", Identity(hexes(SERIAL), 1)),
    (lambda m: m.identity(), "09 01 00 89", f"0B 00 {SERIAL} 00 01 83", Identity(hexes(SERIAL), 1)),
    (lambda m: m.version(), "0A 01 00 8A", "04 00 01 56 32 E0", "V2"),
    (lambda m: m.set_user_info(b"A" * 32), "0B 21 00" + " 41" * 32 + " AB", OK, None),
    (lambda m: m.user_info(), "0C 01 00 8C", "21 00" + " 41" * 32 + " A0", b"A" * 32),
    (lambda m: m.set_wiegand(True, signal_reads=True, store=True), "12 02 00 12 83", OK, None),
    (lambda m: m.set_wiegand(True, external_control=True), "13 02 00 11 81", OK, None),
    (lambda m: m.set_port(0x5A), "21 02 00 5A F8", OK, None),
    (lambda m: m.port(), "22 01 00 A2", OK_5A, 0x5A),
    (lambda m: m.led("green"), "24 02 00 02 A5", OK, None),
    (lambda m: m.led("red"), "24 02 00 01 A6", OK, None),
    (lambda m: m.led("off"), "24 02 00 00 A7", OK, None),
    (lambda m: m.set_leds(red=True, green=True), "24 02 00 03 A4", OK, None),
    (lambda m: m.blink("both", 0.4, 3), "25 04 00 03 04 03 A4", OK, None),
    (lambda m: m.blink("red", 0.4, None), "25 04 00 01 04 FF 5A", OK, None),
    (lambda m: m.set_buzzer(True), "26 07 00 01 00 00 00 00 00 A1", OK, None),
    (lambda m: m.play_buzzer(0.1, 0.2, 0.3, 0.4, 5), "26 07 00 04 01 02 03 04 05 A5", OK, None),
    (lambda m: m.beep(), "26 07 00 04 01 00 00 00 01 A4", OK, None),
    (lambda m: m.reset_field(0.01), "27 02 00 64 C0", OK, None),
    (lambda m: m.request(), "30 02 00 52 E1", "03 00 04 00 86", 0x0004),
    (lambda m: m.request(wake_all=False), "30 02 00 26 95", "03 00 04 00 86", 0x0004),
    (lambda m: m.anticollision(), "31 01 00 B1", f"06 00 {ID} 00 C8", Anticollision(UID, False)),
    (lambda m: m.anticollision(2), "38 01 00 B8", f"06 00 {ID} 01 C9", Anticollision(UID, True)),
    (lambda m: m.anticollision(3), "3A 01 00 BA", f"06 00 {ID} 00 C8", Anticollision(UID, False)),
    (lambda m: m.select(UID), f"32 05 00 {ID} F9", f"05 46 {ID} 8D", False),
    (lambda m: m.select(UID, 2), f"39 05 00 {ID} F2", OK_UID, True),
    (lambda m: m.select(UID, 3), f"3B 05 00 {ID} F0", OK_UID, True),
    (lambda m: m.halt(), "33 01 00 B3", OK, None),
    (lambda m: m.transceive(b"\x30\x04"), "34 04 01 02 30 04 86", "03 00 01 0A 89", b"\x0a"),
    (lambda m: m.authenticate(UID, 4, "B"), f"40 07 00 61 {ID} 04 EC", OK, None),
    (lambda m: m.read_blocks(4), "41 03 00 04 01 C6", f"11 00 {DATA} 90", BLOCK),
    (lambda m: m.read_blocks(4, 2), "41 03 00 04 02 C5", f"21 00 {DATA} {DATA} A0", BLOCK * 2),
    (lambda m: m.write_blocks(4, BLOCK), f"42 13 00 04 01 {DATA} D5", OK, None),
    (lambda m: m.transfer(5), "43 02 00 05 C5", OK, None),
    (lambda m: m.decrement(5, 30), "44 07 00 C0 05 1E 00 00 00 19", OK_ZERO, None),
    (lambda m: m.increment(5, 30), "44 07 00 C1 05 1E 00 00 00 18", OK_ZERO, None),
    (lambda m: m.restore(5), "44 07 00 C2 05 00 00 00 00 05", OK_ZERO, None),
    (lambda m: m.read_value(5), "44 07 00 C3 05 00 00 00 00 04", "05 00 64 00 00 00 E0", 100),
    (lambda m: m.init_value(5, -2), "44 07 00 C4 05 FE FF FF FF 02", OK_ZERO, None),
    (lambda m: m.load_key(KEY), "45 07 00 A0 A1 A2 A3 A4 A5 C2", OK, None),
    (lambda m: m.load_stored_key(2, "B"), "46 03 00 61 02 A7", OK, None),
    (lambda m: m.store_key(2, KEY), "47 09 00 60 02 A0 A1 A2 A3 A4 A5 AC", OK, None),
    (
        lambda m: m.hl_read(4, kind="B", uid=UID, **IDLE),
        f"90 08 00 06 01 04 {ID} 55",
        f"15 00 {ID} {DATA} DB",
        Blocks(UID, BLOCK),
    ),
    (lambda m: m.hl_write(4, BLOCK, **IDLE), f"91 18 00 00 01 04 00000000 {DATA} 0D", OK_UID, UID),
    (
        lambda m: m.hl_init_value(1, 100, **IDLE),
        "92 0C 00 00 00 01 00000000 64000000 7A",
        OK_UID,
        UID,
    ),
    (
        lambda m: m.hl_decrement(1, 30, **IDLE),
        "93 0C 00 00 00 01 00000000 1E000000 01",
        f"09 00 {ID} 46000000 81",
        Balance(UID, 70),
    ),
    (
        lambda m: m.hl_increment(1, 30, **IDLE),
        "94 0C 00 00 00 01 00000000 1E000000 06",
        f"09 00 {ID} 46000000 81",
        Balance(UID, 70),
    ),
    (lambda m: m.hl_request(), "98 02 00 01 1A", OK_UID, UID),
    (lambda m: m.hl_request(), "98 02 00 01 1A", f"06 00 04 {ID} CC", UID),
    (lambda m: m.hl_request(), "98 02 00 01 1A", f"0C 00 {ID} 00000000000000 C2", UID),
    (lambda m: m.hl_request(), "98 02 00 01 1A", f"08 00 {ID} 010203 C6", Uid(ID + "010203")),
    (lambda m: m.hl_request(), "98 02 00 01 1A", f"09 00 07 {ID} 010203 C0", Uid(ID + "010203")),
    (lambda m: m.power_save(b"\x07"), "35 02 00 07 B1", OK_5A, b"\x5a"),
    (lambda m: m.request_b(b"\x07"), "60 02 00 07 E4", OK_5A, b"\x5a"),
    (lambda m: m.anticollision_b(b"\x07"), "61 02 00 07 E5", OK_5A, b"\x5a"),
    (lambda m: m.attrib_b(b"\x07"), "62 02 00 07 E6", OK_5A, b"\x5a"),
    (lambda m: m.halt_b(b"\x07"), "63 02 00 07 E7", OK_5A, b"\x5a"),
    (lambda m: m.find_cards(b"\x07"), "64 02 00 07 E0", OK_5A, b"\x5a"),
    (lambda m: m.transceive_b(b"\x07"), "65 02 00 07 E1", OK_5A, b"\x5a"),
    (lambda m: m.sam_reset(b"\x07"), "70 02 00 07 F4", OK_5A, b"\x5a"),
    (lambda m: m.sam_set_baudrate(b"\x07"), "71 02 00 07 F5", OK_5A, b"\x5a"),
    (lambda m: m.sam_transceive(b"\x07"), "72 02 00 07 F6", OK_5A, b"\x5a"),
]


def framed(text, sequence=0x80):
    """`text` ends with the BCC for SEQ 80."""
    *body, bcc = hexes(text)
    return bytes([0x02, sequence, 0x01, *body, bcc ^ 0x80 ^ sequence, 0x03])


@asynccontextmanager
async def introduced(sent, reply):
    """A handle that has switched the field on, and seen that its reader echoes SEQ."""
    resets = [(framed("27 02 00 64 C0", each), framed(OK, each)) for each in (0x80, 0x90)]
    async with scripted(*resets, (framed(sent, 0xA0), framed(reply, 0xA0))) as bus:
        door = RfidM1(bus, 1)
        for _ in resets:
            await door.reset_field()
        yield door


@pytest.mark.parametrize(("call", "sent", "reply", "result"), CASES, ids=[c[1][:14] for c in CASES])
async def test_command(call, sent, reply, result):
    async with introduced(sent, reply) as door:
        assert await call(door) == result


def test_all_47_commands_are_pinned_and_documented():
    page = (Path(__file__).parents[3] / "docs/models/rfid-m1.md").read_text()
    rows = re.findall(r"^\| `([0-9A-F]{2})` \| (\w+) \| (`.+?) \|", page, re.MULTILINE)
    assert len(commands.BY_CODE) == 47
    assert {int(case[1][:2], 16) for case in CASES} == set(commands.BY_CODE)
    assert {int(code, 16): name for code, name, _ in rows} == {
        code: command.name for code, command in commands.BY_CODE.items()
    }
    for _, _, methods in rows:
        assert all(hasattr(RfidM1, name) for name in re.findall(r"`(\w+)`", methods))


async def test_raw_fills_the_time_byte_in_units_of_20_ms():
    async with scripted((framed("C0 02 05 07 41"), framed(OK_5A))) as bus:
        assert await RfidM1(bus, 1).raw(0xC0, b"\x07", extra_time=0.1) == b"\x5a"


@pytest.mark.parametrize("code", [0x08, 0x11, 0xD0, 0xD1, 0xD2])
async def test_internal_commands_need_insistence(code):
    async with scripted((framed(f"{code:02X} 01 00 {code ^ 0x80:02X}"), framed(OK))) as bus:
        door = RfidM1(bus, 1)
        with pytest.raises(ValueError, match="can damage"):
            await door.raw(code)
        assert await door.raw(code, allow_internal=True) == b""


@pytest.mark.parametrize(
    ("code", "name", "kind"),
    [
        (0x01, "PARA_ERR", busmgr.ReaderError),
        (0x04, "TMO_ERR", busmgr.ReaderError),
        (0x05, "SEQ_ERR", busmgr.ReaderError),
        (0x06, "CMD_ERR", busmgr.ReaderError),
        (0x07, "CHKSUM_ERR", DamagedRequestError),
        (0x08, "INTR_ERR", busmgr.ReaderError),
        (0x11, "NOTAG_ERR", busmgr.NoCardError),
        (0x12, "CRC_ERR", RadioError),
        (0x13, "PARITY_ERR", RadioError),
        (0x14, "BITCNT_ERR", RadioError),
        (0x15, "BYTECNT_ERR", RadioError),
        (0x16, "CRD_ERR", busmgr.ReaderError),
        (0x20, "MF_AUTHERR", busmgr.AuthenticationError),
        (0x21, "MF_SERNRERR", busmgr.NoCardError),
        (0x22, "MF_NOAUTHERR", busmgr.AuthenticationError),
        (0x23, "MF_VALFMT", NotAValueBlockError),
        (0x24, "MF_VAL", busmgr.ReaderError),
    ],
)
async def test_status(code, name, kind):
    reply = framed(f"01 {code:02X} {code ^ 0x80:02X}")
    async with scripted((framed("33 01 00 B3"), reply), name="lobby", retries=0) as bus:
        with pytest.raises(kind, match=f"line lobby, reader door, Halt: .*{name}") as caught:
            await RfidM1(bus, 1, name="door").halt()
    assert (type(caught.value), caught.value.status) == (kind, Status[name])
    assert caught.value.status == code


async def test_an_unlisted_status_keeps_its_number():
    async with scripted((framed("33 01 00 B3"), framed("01 3F BF"))) as bus:
        with pytest.raises(busmgr.ReaderError, match="0x3F") as caught:
            await RfidM1(bus, 1).halt()
    assert caught.value.status == 0x3F


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.set_address(0),
        lambda m: m.set_address(256),
        lambda m: m.set_address(2, serial_number=b"short"),
        lambda m: m.set_baudrate(4800),
        lambda m: m.set_user_info(b"A" * 33),
        lambda m: m.blink("blue"),
        lambda m: m.blink("red", 2),
        lambda m: m.blink("red", cycles=255),
        lambda m: m.beep(-1),
        lambda m: m.beep(float("nan")),
        lambda m: m.anticollision(4),
        lambda m: m.select(b"abc"),
        lambda m: m.authenticate(UID, 256),
        lambda m: m.read_blocks(4, 5),
        lambda m: m.read_blocks(255, 2),
        lambda m: m.read_blocks(7, 2),
        lambda m: m.write_blocks(7, bytes(32)),
        lambda m: m.hl_read(6, 4),
        lambda m: m.hl_write(6, bytes(64)),
        lambda m: m.write_blocks(4, b"short"),
        lambda m: m.write_blocks(4, "sixteen letters."),
        lambda m: m.decrement(5, -1),
        lambda m: m.decrement(5, 1.5),
        lambda m: m.init_value(5, 2**31),
        lambda m: m.load_key("FFFFFFFFFFFF"),
        lambda m: m.store_key(16, KEY),
        lambda m: m.hl_decrement(40, 1),
        lambda m: m.hl_read(4, kind="C"),
        lambda m: m.raw(0xC0, bytes(81)),
        lambda m: m.raw(256),
    ],
)
async def test_a_bad_argument_sends_nothing(call):
    async with scripted() as bus:
        with pytest.raises(ValueError, match="must"):
            await call(RfidM1(bus, 1))


async def test_a_high_level_command_checks_the_uid_that_comes_back():
    sent = "93 0C 00 02 00 01 01020304 1E000000 07"
    async with introduced(sent, f"09 00 {ID} 46000000 81") as door:
        with pytest.raises(busmgr.OutcomeUnknownError, match="1EA68671 instead of 01020304"):
            await door.hl_decrement(1, 30, uid="01020304", **IDLE)


async def test_an_unaddressed_handle_takes_any_sender():
    async with scripted(("02 80 00 0A 01 00 8B 03", "02 80 07 04 00 07 56 32 E0 03")) as bus:
        assert await RfidM1(bus).version() == "V2"
