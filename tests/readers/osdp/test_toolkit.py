"""Scanning for, renumbering, checking and overhearing OSDP readers."""

from random import Random

import pytest

import busmgr
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.change import Change
from busmgr.commissioning.diagnosis import examine
from busmgr.commissioning.scan import Scan
from busmgr.readers.osdp import frames
from busmgr.readers.osdp.keys import DEFAULT_KEY
from busmgr.readers.osdp.toolkit import OsdpToolkit
from busmgr.readers.probe import Probe
from busmgr.sim import SimLine, SimOsdp
from busmgr.sim.readers.osdp import Quirk
from tests.readers.osdp.fuzzing import fuzz_link
from tests.readers.osdp.rigs import KEY, KEY_HEX, OTHER_KEY, handle, parsed, plain_and_secure, rig
from tests.support import hexes

virtual_time = pytest.mark.looptime


async def scan(line, **narrowing):
    async with busmgr.open_bus(line, 9600) as bus:
        return [finding async for finding in Scan(Probe(bus), **narrowing).findings()]


@virtual_time
@pytest.mark.parametrize(
    ("addresses", "baudrate", "options"),
    [
        ([0], 9600, {}),
        ([126], 230400, {"key": KEY}),
        ([0, 1, 2, 77], 38400, {"install_mode": True}),
        ([5], 9600, {"quirks": Quirk.NEEDS_POLL | Quirk.NO_MARK}),
        ([5, 6], 19200, {"quirks": Quirk.NEEDS_POLL}),
        ([9], 9600, {"device_time": 0.19}),
    ],
)
async def test_a_scan_finds_each_reader(addresses, baudrate, options):
    sims = [SimOsdp(address, **options) for address in addresses]
    found = await scan(SimLine(*sims, baudrate=baudrate))
    assert sorted((it.model, it.address, it.baudrate, it.serial_number) for it in found) == [
        (busmgr.Osdp, address, baudrate, (1000 + address).to_bytes(4)) for address in addresses
    ]
    assert {it.version for it in found} == {"vendor 53494D model 1 version 1 firmware 1.0.0"}
    assert {command for sim in sims for command in sim.commands} <= {"ID", "POLL"}


@virtual_time
async def test_a_scan_notices_two_readers_at_one_address():
    line = SimLine(SimOsdp(0), SimOsdp(0, serial_number=7), SimOsdp(3))
    found = await scan(line, baudrate=9600, model=busmgr.Osdp)
    assert [(it.address, it.several) for it in found] == [(0, True), (3, False)]


@virtual_time
@plain_and_secure
@pytest.mark.parametrize("address", [None, 0])
async def test_a_new_address_and_speed_are_verified(key, address, tmp_path):
    (path := tmp_path / "gate.key").write_text(KEY_HEX)
    async with busmgr.open_bus(SimLine(sim := SimOsdp(0, key=key)), 9600) as bus:
        key_file = key and str(path)
        await Change(bus, busmgr.Osdp, address, key_file=key_file).set_address(4)
        change = Change(bus, busmgr.Osdp, None if address is None else 4, key_file=key_file)
        found = await change.set_baudrate(115200, 0)
    assert (found.address, found.baudrate) == (sim.address, sim.baudrate) == (4, 115200)


@virtual_time
async def test_a_change_without_the_readers_key_says_so():
    async with busmgr.open_bus(SimLine(sim := SimOsdp(0, key=KEY)), 9600) as bus:
        with pytest.raises(busmgr.LinkError, match="--key-file"):
            await Change(bus, busmgr.Osdp, 0).set_address(4)
    assert sim.address == 0


@virtual_time
async def test_check_tells_a_wrong_key_from_a_wrong_speed_and_from_silence():
    sims = [SimOsdp(1, key=KEY), SimOsdp(2, key=OTHER_KEY), SimOsdp(3, key=KEY, baudrate=19200)]
    bus = busmgr.open_bus(SimLine(*sims), 9600)
    doors = {str(address): handle(bus, address, KEY) for address in (1, 2, 3, 4)}
    verdicts = [verdict async for verdict in examine(bus, doors)]
    assert [verdict.cause for verdict in verdicts] == [None, "key", "speed", "silence"]


async def overheard(key, quirks):
    stream = bytearray()
    async with rig(SimOsdp(1, key=key, quirks=quirks), keypad=True, line_echo="whole") as it:
        deliver = it.line._to_host
        it.line._to_host = lambda data: (stream.extend(data), deliver(data))
        it.sim.press("7#")
        await it.door.next_keys()
        await it.door.output(0, True)
        if key:
            await it.door.set_key(OTHER_KEY)
        return bytes(stream), list(it.sim.commands)


def shown_in(stream):
    pieces = list(Decoder(OsdpToolkit()).pieces(stream))
    assert sum(piece.size for piece in pieces) == len(stream)
    return pieces


@virtual_time
@pytest.mark.parametrize("key", [None, DEFAULT_KEY])
@pytest.mark.parametrize("quirks", [Quirk.NONE, Quirk.KEYS_AS_CARDS | Quirk.CHECKSUM])
async def test_decode_names_every_frame_and_hides_keys_pins_and_encrypted_data(key, quirks):
    stream, commands = await overheard(key, quirks)
    pieces = shown_in(stream)
    assert [piece.command for piece in pieces if piece.kind == "request"] == commands
    assert [piece for piece in pieces if piece.problem or not piece.command] == []
    assert "firmware 1.0.0" in pieces[1].value and "inputs 1/4" in pieces[3].value
    for piece in pieces:
        frame = parsed(stream[piece.offset :])
        is_secret = frame.is_encrypted or frame.code in (0x50, 0x53, 0x75, 0x76, 0x77, 0x78)
        assert (piece.frame is None, piece.address) == (is_secret, 1)
        assert not (is_secret and (piece.data or piece.value))


@pytest.mark.parametrize(
    ("frame", "secret"),
    [
        (frames.encode(0x81, 1, 0x53, b"\0\4" + b"8642"), "38363432"),
        (frames.encode(1, 1, 0x75, b"\1\x10" + bytes(KEY)), KEY_HEX[8:16]),
    ],
)
def test_no_damage_uncovers_a_pin_or_a_key(frame, secret):
    for bit in range(8 * len(frame)):
        at, flipped = bit // 8, (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        for damaged in flipped, frame[:at], frame[at:], frame[:at] + frame[at + 1 :]:
            assert secret not in repr(shown_in(damaged)).replace(" ", "")


def test_decode_explains_refusals_and_a_bad_check():
    refusal, busy, damaged = shown_in(
        hexes("53 80 09 00 06 41 06 A0 BA  53 81 08 00 04 79 72 A1  53 00 09 00 04 61 00 C1 66")
    )
    assert "SESSION_REQUIRED" in refusal.status and busy.status == "busy"
    assert "checksum" in damaged.problem


def test_a_link_believes_no_forgery_and_survives_any_reply():
    for seed in range(100):
        fuzz_link(Random(seed).randbytes(2000))
