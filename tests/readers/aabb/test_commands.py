"""Each command against bytes worked out from the manuals, for a reader whose ID is 11 12.

Frames are written from the length to the checksum, without the length's high byte and the ID.
"""

import re
from pathlib import Path

import pytest

import busmgr
from busmgr import Key, Uid
from busmgr.bus import Repeat
from busmgr.readers.aabb import (
    Activation,
    Atqb,
    Cr500,
    Sl500,
    Status,
    SystemInformation,
    VicinityTag,
    commands,
)
from tests.support import hexes, scripted

pytestmark = pytest.mark.looptime

ADDRESS = 0x1211
ID, LONG_ID, TAG = "46FFA6B8", "041FAE11147A00", "78563412000104E0"
SECRET, FOUR, EIGHT = "A0A1A2A3A4A5", "01020304", "0102030405060708"
SIXTEEN = "000102030405060708090A0B0C0D0E0F"
ATS, NO_TAG = "067577810280", "00" * 8
KEY_B = Key(SECRET, kind="B")
PROX, DESFIRE = Activation(Uid(ID), hexes(ATS)), Activation(Uid(LONG_ID), hexes(ATS))
ATQB = Atqb(Uid(ID), hexes(FOUR), hexes("008171"))
FOUND = VicinityTag(Uid(TAG), 7)
BRIEF = SystemInformation(Uid(TAG), dsfid=7, afi=0x30)
WHOLE = SystemInformation(Uid(TAG), 7, 0x30, block_count=28, block_size=4, ic_reference=1)

MODEL = {
    Cr500: ("05 0401 06", "12 0401 00 43523530304C522D31323033 11"),
    Sl500: ("05 0401 06", "11 0401 00 534C353030462D30363038 49"),
}
ANTENNA_ON = "06 0C01 01 0F", "06 0C01 00 0E"
MODE_A, MODE_B = ("06 0801 41 4B", "06 0801 00 0A"), ("06 0801 42 48", "06 0801 00 0A")
MODE_15693 = "06 0801 31 3B", "06 0801 00 0A"
# The mode that an SL500 is put in before each command that can begin a sequence.
MODES = {
    **dict.fromkeys(["0102", "1002", "3002"], MODE_A),
    **dict.fromkeys(["0103", "0105"], MODE_B),
    **{f"{low:02X}10": MODE_15693 for low in range(0x15)},
}

# (call, request, reply, result)
SHARED = [
    (lambda r: r.set_baudrate(115200), "06 0101 07 04", "06 0101 00 03", None),
    (lambda r: r.set_baudrate(4800), "06 0101 00 03", "06 0101 00 03", None),
    (lambda r: r.read_address(), "05 0301 01", "08 0301 00 1112 02", 0x1211),
    (lambda r: r.version(), "05 0401 06", "09 0401 00 563100 61", "V1"),
    (lambda r: r.beep(1), "06 0601 64 60", "06 0601 00 04", None),
    (lambda r: r.led("off"), "06 0701 00 05", "06 0701 00 05", None),
    (lambda r: r.led("red"), "06 0701 01 04", "06 0701 00 05", None),
    (lambda r: r.led("green"), "06 0701 02 07", "06 0701 00 05", None),
    (lambda r: r.set_leds(red=True, green=True), "06 0701 03 06", "06 0701 00 05", None),
    (lambda r: r.set_antenna(False), "06 0C01 00 0E", "06 0C01 00 0E", None),
    (lambda r: r.request(), "06 0102 52 52", "08 0102 00 4403 47", 0x0344),
    (lambda r: r.request(wake_all=False), "06 0102 26 26", "08 0102 00 0400 04", 0x0004),
    (lambda r: r.anticollision(), "05 0202 03", f"0A 0202 00 {ID} A4", hexes(ID)),
    (lambda r: r.select(ID), f"09 0302 {ID} A5", "07 0302 00 08 0A", 8),
    (lambda r: r.halt(), "05 0402 05", "06 0402 00 05", None),
    (lambda r: r.authenticate(4, Key(SECRET)), f"0D 0702 60 04 {SECRET} 63", "06 0702 00 06", None),
    (lambda r: r.authenticate(200, KEY_B), f"0D 0702 61 C8 {SECRET} AE", "06 0702 00 06", None),
    (lambda r: r.read_block(4), "06 0802 04 0D", f"16 0802 00 {SIXTEEN} 09", hexes(SIXTEEN)),
    (lambda r: r.write_block(4, hexes(SIXTEEN)), f"16 0902 04 {SIXTEEN} 0C", "06 0902 00 08", None),
    (lambda r: r.init_value(5, -300), "0A 0A02 05 D4FEFFFF 24", "06 0A02 00 0B", None),
    (lambda r: r.read_value(5), "06 0B02 05 0F", "0A 0B02 00 D4FEFFFF 20", -300),
    (lambda r: r.decrement(5, 300), "0A 0C02 05 2C010000 25", "06 0C02 00 0D", None),
    (lambda r: r.increment(5, 300), "0A 0D02 05 2C010000 24", "06 0D02 00 0C", None),
    (lambda r: r.restore(5), "06 0E02 05 0A", "06 0E02 00 0F", None),
    (lambda r: r.transfer(6), "06 0F02 06 08", "06 0F02 00 0E", None),
    (lambda r: r.ultralight_select(), "05 1202 13", f"0D 1202 00 {LONG_ID} D9", Uid(LONG_ID)),
    (lambda r: r.ultralight_write(4, hexes(FOUR)), f"0A 1302 04 {FOUR} 12", "06 1302 00 12", None),
]
CR500 = [
    (lambda r: r.set_working_status(1), "06 0801 01 0B", "06 0801 00 0A", None),
    (lambda r: r.authenticate_stored(4, 31, "B"), "08 0602 61 04 1F 7D", "06 0602 00 07", None),
    (lambda r: r.store_key(1, Key(SECRET)), f"0D 1602 60 01 {SECRET} 77", "06 1602 00 17", None),
]
SL500 = [
    (lambda r: r.set_card_type("iso14443a"), *MODE_A, None),
    (lambda r: r.set_card_type("iso14443b"), *MODE_B, None),
    (lambda r: r.set_card_type("iso15693"), *MODE_15693, None),
    (lambda r: r.set_card_type("at88rf020"), "06 0801 72 78", "06 0801 00 0A", None),
    (lambda r: r.ultralight_c_change_key(SIXTEEN), f"15 4202 {SIXTEEN} 43", "06 4202 00 43", None),
    (lambda r: r.prox_reset(), "06 1002 52 43", f"10 1002 00 {ID} {ATS} B1", PROX),
    (lambda r: r.desfire_reset(False), "06 3002 26 17", f"13 3002 00 {LONG_ID} {ATS} FC", DESFIRE),
    (lambda r: r.exchange_apdu(hexes(FOUR)), f"09 1102 {FOUR} 14", "08 1102 00 9000 80", b"\x90\0"),
    (lambda r: r.shc1102_authenticate(FOUR), f"09 2002 {FOUR} 25", "06 2002 00 21", None),
    (lambda r: r.shc1102_read(9), "06 2102 09 29", f"0A 2102 00 {FOUR} 24", hexes(FOUR)),
    (lambda r: r.shc1102_write(9, hexes(FOUR)), f"0A 2202 09 {FOUR} 2E", "06 2202 00 23", None),
    (lambda r: r.request_b(), "06 0103 01 00", f"12 0103 00 50 {ID} {FOUR} 008171 02", ATQB),
    (lambda r: r.request_b(False), "06 0103 00 01", f"11 0103 00 {ID} {FOUR} 008171 52", ATQB),
    (lambda r: r.at88rf020_authenticate(EIGHT), f"0D 0104 {EIGHT} 0E", "06 0104 00 06", None),
    (lambda r: r.at88rf020_read(31), "06 0204 1F 1A", f"0E 0204 00 {EIGHT} 0D", hexes(EIGHT)),
    (lambda r: r.at88rf020_write(4, hexes(EIGHT)), f"0E 0304 04 {EIGHT} 08", "06 0304 00 04", None),
    (lambda r: r.at88rf020_lock(hexes(FOUR)), f"09 0404 {FOUR} 07", "06 0404 00 03", None),
    (lambda r: r.at88rf020_count(b"signed"), "0B 0504 7369676E6564 10", "06 0504 00 02", None),
    (lambda r: r.at88rf020_deselect(), "05 0604 01", "06 0604 00 01", None),
    (lambda r: r.st_select(), "05 0105 07", "07 0105 00 42 45", 0x42),
    (lambda r: r.st_complete(), "05 0205 04", "06 0205 00 04", None),
    (lambda r: r.sr176_read(4), "06 0305 04 01", "08 0305 00 6869 04", b"hi"),
    (lambda r: r.sr176_write(4, b"hi"), "08 0405 04 6869 07", "06 0405 00 02", None),
    (lambda r: r.sr176_protect(0x0C), "06 0505 0C 0F", "06 0505 00 03", None),
    (lambda r: r.srix4k_read(255), "06 0605 FF FF", f"0A 0605 00 {FOUR} 04", hexes(FOUR)),
    (lambda r: r.srix4k_write(7, hexes(FOUR)), f"0A 0705 07 {FOUR} 02", "06 0705 00 01", None),
    (
        lambda r: r.srix4k_write(7, b"four"),
        "0A 0705 07 666F7572 08",
        "0A 0705 00 666F7572 0F",
        None,
    ),
    (lambda r: r.srix4k_uid(), "05 0905 0F", f"0E 0905 00 {EIGHT} 07", Uid(EIGHT)),
    (
        lambda r: r.iso15693_inventory(),
        "05 0010 13",
        f"18 0010 00 07 {TAG} 07 {TAG} 13",
        [FOUND] * 2,
    ),
    (lambda r: r.iso15693_inventory(), "05 0010 13", "06 0010 00 13", []),
    (lambda r: r.iso15693_inventory_one(), "05 0110 12", f"0F 0110 00 07 {TAG} F8", FOUND),
    (lambda r: r.iso15693_stay_quiet(TAG), f"0D 0210 {TAG} FC", "06 0210 00 11", None),
    (lambda r: r.iso15693_select(TAG), f"0D 0310 {TAG} FD", "06 0310 00 10", None),
    (lambda r: r.iso15693_reset_to_ready(TAG), f"0E 0410 02 {TAG} F8", "06 0410 00 17", None),
    (
        lambda r: r.iso15693_read(TAG, 3, 2),
        f"10 0510 02 {TAG} 03 02 F8",
        f"0E 0510 00 {EIGHT} 1E",
        hexes(EIGHT),
    ),
    (
        lambda r: r.iso15693_write(TAG, 3, hexes(FOUR), option=True),
        f"13 0610 06 {TAG} 03 {FOUR} F9",
        "06 0610 00 15",
        None,
    ),
    (
        lambda r: r.iso15693_lock_block("selected", 3),
        f"0F 0710 01 {NO_TAG} 03 16",
        "06 0710 00 14",
        None,
    ),
    (
        lambda r: r.iso15693_write_afi("any", 0x30),
        f"0F 0810 00 {NO_TAG} 30 2B",
        "06 0810 00 1B",
        None,
    ),
    (lambda r: r.iso15693_lock_afi(TAG), f"0E 0910 02 {TAG} F5", "06 0910 00 1A", None),
    (lambda r: r.iso15693_write_dsfid(TAG, 7), f"0F 0A10 02 {TAG} 07 F1", "06 0A10 00 19", None),
    (lambda r: r.iso15693_lock_dsfid(TAG), f"0E 0B10 02 {TAG} F7", "06 0B10 00 18", None),
    (
        lambda r: r.iso15693_system_information(TAG),
        f"0E 0C10 02 {TAG} F0",
        f"10 0C10 00 {TAG} 07 30 C5",
        BRIEF,
    ),
    (
        lambda r: r.iso15693_system_information(TAG),
        f"0E 0C10 02 {TAG} F0",
        f"14 0C10 00 0F {TAG} 07 30 1B03 01 D3",
        WHOLE,
    ),
    (
        lambda r: r.iso15693_system_information(TAG),
        f"0E 0C10 02 {TAG} F0",
        f"10 0C10 00 02 {TAG} 30 C0",
        SystemInformation(Uid(TAG), afi=0x30),
    ),
    (
        lambda r: r.iso15693_block_security(TAG, 3, 2),
        f"10 0D10 02 {TAG} 03 02 F0",
        "08 0D10 00 01 00 1F",
        [True, False],
    ),
    (
        lambda r: r.srf55v_read(TAG, 3),
        f"0E 1010 {TAG} 03 ED",
        f"0E 1010 00 {EIGHT} 0B",
        hexes(EIGHT),
    ),
    (lambda r: r.srf55v_inventory(0x30), "06 1410 30 37", f"0F 1410 00 07 {TAG} ED", [FOUND]),
    (
        lambda r: r.transceive(hexes("022003")),
        "08 0106 022003 25",
        "08 0106 00 010F 0A",
        b"\x01\x0f",
    ),
]
CASES = {Cr500: SHARED + CR500, Sl500: SHARED + SL500}
# These take more than one exchange, and have tests of their own below.
SEQUENCES = {Cr500: {"0201"}, Sl500: {"0201", "4002", "4102"}}

each_model = pytest.mark.parametrize("model", [Cr500, Sl500])


def framed(text, address="1112"):
    return f"AABB {text[:2]}00 {address} {text[2:]}"


def code_of(request):
    return request[3:7]


def after_greeting(model, *steps):
    return [tuple(map(framed, step)) for step in (MODEL[model], ANTENNA_ON, *steps)]


@pytest.mark.parametrize(
    ("model", "call", "sent", "reply", "result"),
    [
        pytest.param(model, *case, id=f"{model.model}-{code_of(case[1])}")
        for model, cases in CASES.items()
        for case in cases
    ],
)
async def test_command(model, call, sent, reply, result):
    mode = [MODES[code_of(sent)]] if model is Sl500 and code_of(sent) in MODES else []
    async with scripted(*after_greeting(model, *mode, (sent, reply)), baudrate=19200) as bus:
        assert await call(model(bus, ADDRESS)) == result


@each_model
@pytest.mark.parametrize(
    "reply", ["AABB 0600 1112 0201 00 00", "AABB 0600 3412 0201 00 25"], ids=["old ID", "new ID"]
)
async def test_set_address(model, reply):
    change = "AABB 0700 1112 0201 3412 26", reply
    version = "AABB 0500 3412 0401 23", "AABB 0800 3412 0401 00 5631 44"
    checks = [version] if model is Cr500 else []
    async with scripted(*after_greeting(model), change, *checks, version) as bus:
        door = model(bus, ADDRESS)
        await door.set_address(0x1234)
        assert (await door.version(), door.address) == ("V1", 0x1234)


async def test_a_cr500_that_acknowledges_an_address_and_stays_at_its_own():
    change = "AABB 0700 1112 0201 3412 26", "AABB 0600 1112 0201 00 00"
    silence = [("AABB 0500 3412 0401 23", None)] * 3
    greeting, antenna = after_greeting(Cr500)
    async with scripted(greeting, antenna, change, *silence, greeting) as bus:
        door = Cr500(bus, ADDRESS)
        with pytest.raises(busmgr.UnsupportedError, match="cannot be renumbered"):
            await door.set_address(0x1234)
    assert door.address == ADDRESS


async def test_ultralight_c_authentication():
    # With the factory key: the nonce is 51E764602678DF2B, and the proof hides E764602678DF2B51.
    challenge = "05 4002 41", "0E 4002 00 577293FD2F34CA51 8A"
    proof = "0D 4102 7C6CC792A4E0402B 2A", "06 4102 00 40"
    async with scripted(*after_greeting(Sl500, challenge, proof)) as bus:
        await Sl500(bus, ADDRESS).ultralight_c_authenticate("49454D4B41455242214E4143554F5946")


async def test_anticollision_learns_that_the_firmware_wants_a_size():
    refused, counted = ("05 0202 03", "06 0202 0C 0F"), ("06 0202 04 07", f"0A 0202 00 {ID} A4")
    async with scripted(*after_greeting(Cr500, refused, counted, counted)) as bus:
        door = Cr500(bus, ADDRESS)
        assert [await door.anticollision(), await door.anticollision()] == [hexes(ID)] * 2


@pytest.mark.parametrize("first_part", ["0A 0202 00 88041FAE 3E", "0A 0202 00 041FAE11 A7"])
async def test_the_atqa_announces_a_long_uid(first_part):
    request, select = (
        ("06 0102 52 52", "08 0102 00 4400 44"),
        ("05 1202 13", f"0D 1202 00 {LONG_ID} D9"),
    )
    async with scripted(*after_greeting(Cr500, request, ("05 0202 03", first_part), select)) as bus:
        assert (await Cr500(bus, ADDRESS).poll()).uid == Uid(LONG_ID)


async def test_anticollision_may_give_a_whole_uid():
    request = "06 0102 52 52", "08 0102 00 4400 44"
    whole = "05 0202 03", "0D 0202 00 04112233445566 70"
    async with scripted(*after_greeting(Cr500, request, whole)) as bus:
        assert (await Cr500(bus, ADDRESS).poll()).uid == Uid("04112233445566")


@pytest.mark.parametrize(
    ("call", "mode", "sent", "reply"),
    [
        (
            lambda r: r.iso15693_read(TAG, 0, 3),
            [MODE_15693],
            f"10 0510 02 {TAG} 00 03 FA",
            f"0A 0510 00 {FOUR} 12",
        ),
        (
            lambda r: r.iso15693_read(TAG, 0, 2),
            [MODE_15693],
            f"10 0510 02 {TAG} 00 02 FB",
            f"0A 0510 00 {FOUR} 12",
        ),
        (
            lambda r: r.iso15693_system_information(TAG),
            [MODE_15693],
            f"0E 0C10 02 {TAG} F0",
            "10 0C10 00 79563412000104E0 07 30 C4",
        ),
        (
            lambda r: r.srix4k_write(7, b"four"),
            [],
            "0A 0705 07 666F7572 08",
            f"0A 0705 00 {FOUR} 05",
        ),
    ],
)
async def test_a_reply_must_fit_what_was_asked(call, mode, sent, reply):
    async with scripted(*after_greeting(Sl500, *mode, *[(sent, reply)] * 3)) as bus:
        with pytest.raises(busmgr.CorruptReplyError):
            await call(Sl500(bus, ADDRESS))


async def test_a_lone_cr500_answers_under_the_ids_in_its_manual():
    steps = [
        ("AABB 0500 5251 0401 06", "AABB 1200 5251 0401 00 43523530304C522D31323033 11"),
        ("AABB 0600 5251 0C01 01 0F", "AABB 0600 5251 0C01 00 0E"),
        ("AABB 0600 5251 0701 02 07", "AABB 0600 BFBF 0701 00 06"),
        ("AABB 0600 5251 0101 03 00", "AABB 0600 BFFF 0101 00 40"),
    ]
    async with scripted(*steps, baudrate=19200) as bus:
        door = Cr500(bus, 0x5152)
        await door.led("green")
        await door.set_baudrate(19200)
    assert (door.counters.timeouts, door.counters.stray_frames) == (0, 0)


async def test_the_leds_values_are_a_setting():
    green, red = ("06 0701 01 04", "06 0701 00 05"), ("06 0701 02 07", "06 0701 00 05")
    async with scripted(*after_greeting(Cr500, green, red)) as bus:
        door = Cr500(bus, ADDRESS, led_values={"red": 2, "green": 1})
        await door.led("green")
        await door.set_leds(red=True)


async def test_an_sl500_that_restarts_in_another_mode_is_put_back():
    found, refused = ("05 0010 13", f"0F 0010 00 07 {TAG} F9"), ("05 0010 13", "06 0010 0B 18")
    before, after = (after_greeting(Sl500, MODE_15693, step) for step in (refused, found))
    async with scripted(*before, *after) as bus:
        door = Sl500(bus, ADDRESS, families=["iso15693"])
        with pytest.raises(busmgr.ReaderError):
            await door.poll()
        assert (await door.poll()).uid == Uid(TAG)


async def test_raw():
    async with scripted(*after_greeting(Cr500, ("06 5002 07 56", "07 5002 00 5A 0B"))) as bus:
        assert await Cr500(bus, ADDRESS).raw("50 02", b"\x07") == b"\x5a"


@pytest.mark.parametrize(
    ("model", "table", "codes"),
    [(Cr500, commands.CR500, 25), (Sl500, commands.SL500, 64)],  # 63 commands, one with two codes
)
def test_every_command_is_pinned_and_documented(model, table, codes):
    assert len(table) == codes
    pinned = {code_of(case[1]) for case in CASES[model]} | SEQUENCES[model]
    assert set(map(hexes, pinned)) == set(table) <= set(commands.BY_CODE)

    page = (Path(__file__).parents[3] / f"docs/models/{model.model}.md").read_text()
    rows = [line.split(" | ") for line in re.findall(r"^\| (`\w\w \w\w` .*) \|$", page, re.M)]
    assert sorted(hexes(row[0].strip("`")) for row in rows) == sorted(table)
    repeats = {Repeat.SAFE: "safe", Repeat.FROM_START: "from start", Repeat.NEVER: "never"}
    for code, *names, methods, repeat in rows:
        command = table[hexes(code.strip("`"))]
        assert command.name in names
        assert model is Cr500 or command.variants in names
        assert repeat.startswith(repeats[command.repeat]), code
        assert {hasattr(model, name) for name in re.findall(r"`(\w+)`", methods)} == {True}


@pytest.mark.parametrize(
    ("reply", "name", "kind"),
    [
        ("06 0402 0A 0F", "SELECT_FAILED", busmgr.ReaderError),
        ("06 0402 0B 0E", "UNKNOWN_COMMAND", busmgr.ReaderError),
        ("06 0402 0C 09", "BAD_PARAMETER", busmgr.ReaderError),
        ("06 0402 0D 08", "NO_CARD", busmgr.NoCardError),
        ("06 0402 14 11", "REQUEST_FAILED", busmgr.NoCardError),
        ("06 0402 15 10", "RESET_FAILED", busmgr.ReaderError),
        ("06 0402 16 13", "AUTHENTICATION_FAILED", busmgr.AuthenticationError),
        ("06 0402 17 12", "READ_FAILED", busmgr.ReaderError),
        ("06 0402 18 1D", "WRITE_FAILED", busmgr.ReaderError),
    ],
)
async def test_status(reply, name, kind):
    async with scripted(*after_greeting(Cr500, ("05 0402 05", reply)), name="lobby") as bus:
        with pytest.raises(kind, match=f"line lobby, reader door, rf_halt: .*{name}") as caught:
            await Cr500(bus, ADDRESS, name="door").halt()
    assert (type(caught.value), caught.value.status) == (kind, Status[name])


async def test_an_unlisted_status_keeps_its_number_and_means_that_its_step_failed():
    step = f"0D 0702 61 04 {SECRET} 62", "06 0702 3F 39"
    async with scripted(*after_greeting(Cr500, step)) as bus:
        with pytest.raises(busmgr.AuthenticationError, match="0x3F") as caught:
            await Cr500(bus, ADDRESS).authenticate(4, KEY_B)
    assert caught.value.status == 0x3F


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.set_address(0),
        lambda r: r.set_address(0xFFFF),
        lambda r: r.set_baudrate(76800),
        lambda r: r.beep(3),
        lambda r: r.beep("long"),
        lambda r: r.request("all"),
        lambda r: r.select(LONG_ID),
        lambda r: r.authenticate(4, SECRET),
        lambda r: r.read_block(256),
        lambda r: r.write_block(4, b"short"),
        lambda r: r.init_value(5, 2**31),
        lambda r: r.init_value(7, 0),
        lambda r: r.decrement(5, -1),
        lambda r: r.ultralight_write(4, "four"),
        lambda r: r.ultralight_c_authenticate(EIGHT),
        lambda r: r.set_card_type("felica"),
        lambda r: r.exchange_apdu(b""),
        lambda r: r.exchange_apdu(bytes(250)),
        lambda r: r.shc1102_read(16),
        lambda r: r.at88rf020_write(32, bytes(8)),
        lambda r: r.sr176_write(4, b"a"),
        lambda r: r.iso15693_read(ID, 0),
        lambda r: r.iso15693_read(TAG, 0, 63),
        lambda r: r.iso15693_read(TAG, 0, 50, option=True),
        lambda r: r.iso15693_select("any"),
        lambda r: r.raw("01"),
    ],
)
async def test_a_bad_argument_sends_nothing(call):
    async with scripted() as bus:
        with pytest.raises(ValueError, match=r"must|trailer"):
            await call(Sl500(bus, ADDRESS))
