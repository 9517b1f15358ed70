"""Each command against the manual's bytes, in ASCII mode and both binary frame versions."""

import re
from pathlib import Path

import pytest

import busmgr
from busmgr import Key
from busmgr.readers.acg import (
    AcgDual,
    AcgDualAscii,
    DesfireSession,
    DesfireStatus,
    Flag,
    Register,
    Status,
    requests,
)
from tests.readers.acg.examples import CASES, DES_KEY, DESFIRE_CASES, LONG, SECRET, card
from tests.readers.acg.scripts import (
    VERSION,
    as_data,
    as_text,
    confirmed,
    each_mode,
    found,
    played,
    reader_playing,
    start_up,
)
from tests.support import hexes, scripted

pytestmark = pytest.mark.looptime

OTHER_REQUESTS = ["s|", "c|", ".|", "!|", "r|05", f"w|05{SECRET}", "wp|0A01"]
REQUESTS = sorted(
    {step[0].removeprefix("&") for case in CASES + DESFIRE_CASES for step in case[2:]}
    | set(OTHER_REQUESTS)
)


def each_case(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case[-1][0][:16])


def activated(mode):
    return [*found(mode, LONG), *confirmed(mode, [("h|00", f"{LONG}80")])]


@each_mode
@each_case(CASES)
async def test_a_command(mode, case):
    call, result, *steps = case
    async with reader_playing(mode, *confirmed(mode, steps)) as reader:
        assert await call(reader) == result


@each_mode
@each_case(DESFIRE_CASES)
async def test_a_desfire_command(mode, case):
    call, result, *steps = case
    async with reader_playing(mode, *activated(mode), *steps) as reader, reader.desfire() as card:
        assert await call(card) == result


@each_mode
async def test_select(mode):
    async with reader_playing(mode, *found(mode, LONG)) as reader:
        assert await reader.select() == card(LONG)


async def test_the_manuals_two_whole_frames():
    version = ("02 64 01 76 13 03", "02 00 08 44 75 61 6C 20 32 2E 32 3A 03")
    start = [version, *played("v1", start_up()[1:], station=0x64)]
    async with scripted(*start, ("02 64 01 78 1D 03", None), *start, version) as bus:
        reader = AcgDual(bus, 0x64)
        await reader.reset()
        assert await reader.version() == "Dual 2.2"


@each_mode
async def test_the_station_id(mode):
    restart = [] if mode == "ascii" else [("x|",), VERSION]
    async with reader_playing(mode, ("wp|0A01", "01"), *restart) as reader:
        await reader.set_address(1)


async def test_the_commands_of_continuous_read():
    steps = (b"!", b"!\r\n"), (b".", b"S\r\n"), (b"!", b"F\r\n")
    async with scripted(*steps, echo="off") as bus:
        reader = AcgDualAscii(bus)
        assert await reader.is_reading_continuously()
        await reader.stop_continuous_read()
        assert not await reader.is_reading_continuously()


@pytest.mark.parametrize("text", REQUESTS, ids=lambda text: text[:16])
def test_a_request_is_recognised_alike_in_both_modes(text):
    request, typed = requests.read_binary(as_data(text)), as_text(text)
    block_size = len(request.arguments) - 1
    assert requests.parse_ascii(typed + b"v", block_size) == (request, len(typed))
    assert not any(requests.parse_ascii(typed[:end], block_size) for end in range(1, len(typed)))
    assert request.command.ascii(request.arguments).rstrip(b"\r") == typed.rstrip(b"\r")


def test_every_command_has_a_case():
    covered = {requests.read_binary(as_data(text)).command.code for text in REQUESTS}
    assert covered == set(requests.BY_CODE)
    assert sum(code.startswith(b"f") for code in covered) == 30


def test_every_command_is_in_the_docs():
    page = (Path(__file__).parents[3] / "docs/models/acg-dual.md").read_text()
    rows = re.findall(r"^\| (`.*`) \| (.*) \| (.*) \| (safe|from start|never).* \|$", page, re.M)
    documented = set()
    for codes, name, methods, repeat in rows:
        for text in re.findall("`(.*?)`", codes):
            letters, _, number = text.partition(" ")
            command = requests.BY_CODE[letters.encode() + hexes(number)]
            owners = [DesfireSession] if number else [AcgDual, AcgDualAscii]
            assert command.name.removeprefix("DESFire ") == name
            assert command.repeat.name.lower().replace("_", " ") == repeat
            for method in re.findall("`(.*?)`", methods):
                assert any(hasattr(owner, method) for owner in owners), method
            documented.add(command.code)
    assert documented == set(requests.BY_CODE)


@each_mode
@pytest.mark.parametrize("letter", "?CFINORX")
async def test_a_letter_is_an_error_where_no_byte_is_due_and_data_where_one_is(mode, letter):
    steps = ("rb|05", f"!{letter}|"), ("rp|80", letter.encode().hex())
    async with reader_playing(mode, *steps) as reader:
        with pytest.raises(busmgr.ReaderError) as caught:
            await reader.read_block(5)
        assert await reader.read_register(0x80) == ord(letter)
    kinds = {"N": busmgr.NoCardError, "X": busmgr.AuthenticationError}
    assert type(caught.value) is kinds.get(letter, busmgr.ReaderError)
    assert caught.value.status is Status(ord(letter))


@each_mode
@pytest.mark.parametrize("value", [0x46, 0x47])
async def test_a_failed_eeprom_write_is_told_from_the_value_f(mode, value):
    read_back = [("rp|80", "00")] if (mode, value) == ("v1", 0x46) else []
    async with reader_playing(mode, (f"wp|80{value:X}", "!F|"), *read_back) as reader:
        with pytest.raises(busmgr.ReaderError, match="FAILURE"):
            await reader.write_register(0x80, value)


@each_mode
async def test_a_port_answer_that_a_version_1_frame_cannot_tell_from_an_error(mode):
    async with reader_playing(mode, ("pw|81", "43")) as reader:
        if mode == "v1":
            with pytest.raises(busmgr.OutcomeUnknownError, match="FRAME_VERSION_2"):
                await reader.exchange_on_port(1)
        else:
            assert await reader.exchange_on_port(1) == 0x43


@each_mode
async def test_each_desfire_status(mode):
    marks = ["!", ""] if mode == "v2" else [""]  # the manual does not say if it sets the flag
    statuses = [(status, mark) for status in DesfireStatus for mark in marks]
    steps = [("f|020D00", f"{mark}{status:02X}") for status, mark in statuses]
    async with reader_playing(mode, *activated(mode), *steps) as reader, reader.desfire() as card:
        for status, _ in statuses:
            with pytest.raises(busmgr.ReaderError, match=status.name) as caught:
                await card.select_file(0)
            assert caught.value.status is status


@each_mode
async def test_the_longest_reply(mode):
    data = bytes(range(255 - (mode == "v2")))
    async with reader_playing(mode, ("t|010F60", f"{len(data):X}{data.hex()}")) as reader:
        assert await reader.transceive(b"\x60") == data


@each_mode
@pytest.mark.parametrize("refusal", ["!R|", "!?|"])
async def test_a_reader_that_refuses_its_registers_still_polls(mode, refusal):
    refusals = {f"r{step[0][3:]}": refusal for step in start_up()[1:]}
    async with reader_playing(mode, *found(mode, "1EA68671"), **refusals) as reader:
        assert await reader.poll() == card("1EA68671")


async def test_a_reader_that_ignores_a_register_still_polls():
    start, silence = start_up(), [*[("rp|1B",)] * 3, VERSION, VERSION]
    steps = *start[:5], *silence * 4, *start[7:], *found("v1", "1EA68671")
    async with scripted(*played("v1", steps)) as bus:
        assert await AcgDual(bus, 1).poll() == card("1EA68671")


@pytest.mark.parametrize("model", [AcgDual, AcgDualAscii])
@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.set_address(0),
        lambda r: r.set_address(255),
        lambda r: r.set_baudrate(4800),
        lambda r: r.read_register(0xF0),
        lambda r: r.write_register(0x04, 0),
        lambda r: r.write_register(0x10, 0),
        lambda r: r.write_register(0x1A, 0),
        lambda r: r.write_register(0x1E, 0),
        lambda r: r.write_register(0x20, 0),
        lambda r: r.write_register(0x80, 256),
        lambda r: r.write_register(Register.STATION_ID, 2),
        lambda r: r.write_register(Register.BAUDRATE, 2),
        lambda r: r.write_register(Register.PROTOCOL, 0x41 if r.model == "acg-dual" else 0x43),
        lambda r: r.write_flag(Flag.BINARY, r.model != "acg-dual"),
        lambda r: r.write_flag("MULTITAG"),
        lambda r: r.set_flag(Flag.AUTO_START),
        lambda r: r.set_flag(Flag.MULTITAG, 2),
        lambda r: r.set_register(Register.PROTOCOL, 1),
        lambda r: r.set_register(Register.AFI, 256),
        lambda r: r.set_tag_type("iso15693"),
        lambda r: r.exclude_tag_type("all"),
        lambda r: r.reset_field(0.3),
        lambda r: r.exchange_on_port(128),
        lambda r: r.store_key(32, Key("FF" * 6)),
        lambda r: r.store_des_key(0, SECRET),
        lambda r: r.encrypt(b"short", DES_KEY),
        lambda r: r.decrypt(bytes(8), 32),
        lambda r: r.high_speed_select(100),
        lambda r: r.force_frame_size(17),
        lambda r: r.transceive(b""),
        lambda r: r.transceive(bytes(253)),
        lambda r: r.authenticate(256, Key("FF" * 6)),
        lambda r: r.authenticate_stored(4, 32),
        lambda r: r.authenticate_transport(4, "C"),
        lambda r: r.write_block(4, bytes(5)),
        lambda r: r.init_value(7, 1),
        lambda r: r.copy_value(4, 7),
        lambda r: r.decrement(4, -1),
        lambda r: r.sr176_lock(16),
    ],
)
async def test_a_bad_argument_sends_nothing(model, call):
    async with scripted() as bus:
        with pytest.raises(ValueError, match="must") as caught:
            await call(model(bus))
    assert SECRET not in str(caught.value)
