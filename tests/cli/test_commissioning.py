"""Each commissioning command from end to end, over a pseudo-terminal where it needs a port."""

import asyncio
import json
import os
import signal
import stat
from contextlib import asynccontextmanager

import pytest

from busmgr import Key
from busmgr.cards import AccessBits
from busmgr.service.config import load_config
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from busmgr.sim.readers.aabb import SimSl500
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from tests.cli.programs import busmgr, eventually, write_site

A, B = "A0A1A2A3A4A5", "B0B1B2B3B4B5"


async def command(*arguments, stdin=b"", **options):
    async with busmgr(*arguments, **options) as program:
        program.process.stdin.write(stdin)
        program.process.stdin.close()
        return await program.finish()


async def records(*arguments, **options):
    status, out, err = await command(*arguments, "--json", **options)
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]


@asynccontextmanager
async def port_of(*readers, **options):
    async with serve_pty(SimLine(*readers, **options)) as pty:
        yield pty.port


async def test_ports_and_schema_print_json():
    for port in await records("ports"):
        assert port.keys() == {"port", "by_id", "by_path", "description", "accessible"}
    status, out, _ = await command("schema")
    schema = json.loads(out)
    assert status == 0 and {"lines", "readers", "keys"} <= schema["properties"].keys()
    assert "rfid-m1" in schema["$defs"]["ReaderConfig"]["properties"]["model"]["examples"]
    assert '{"type": "string"}' in json.dumps(schema["properties"]["keys"])


async def test_a_factory_acg_is_found_numbered_sped_up_and_checked(tmp_path):
    site = tmp_path / "site.toml"
    async with port_of(SimAcgDualAscii()) as port:
        found = {
            "model": "acg-dual-ascii",
            "baudrate": 9600,
            "address": None,
            "version": "Dual 2.2",
        }
        assert await records("scan", port) == [found]
        found |= {"model": "acg-dual", "address": 31}
        assert await records("set-address", port, "0x1F", "--model", "acg-dual-ascii") == [found]
        found |= {"baudrate": 115200}
        binary = "--model", "acg-dual"
        assert await records("set-baudrate", port, 115200, *binary, "--address", 31) == [found]
        scan = "scan", port, *binary, "--baudrate", 115200, "--output", site
        assert await records(*scan) == [found]
        line, reader = await records("check", site, "--probe")
    assert (line["baudrate"], line["readers"]) == (115200, 1)
    assert (reader["reader"], reader["ok"]) == ("acg-dual-31", True)

    site.write_text(mine := site.read_text() + "# mine")
    status, _, err = await command(*scan)
    assert status == 2 and "--force" in err and site.read_text() == mine
    assert load_config(site).lines["main"].port == port


async def test_scan_tells_an_empty_line_from_a_missing_port(tmp_path):
    narrow = "--model", "rhmmf1rw", "--baudrate", 9600
    async with port_of(baudrate=9600, echo="whole") as port:
        assert (await command("scan", port, *narrow))[:2] == (3, "")
    status, out, err = await command("scan", tmp_path / "none", *narrow)
    assert (status, out) == (1, "") and "plug the adapter in" in err


async def test_scan_reports_a_collision():
    async with port_of(SimAcgDualAscii(), SimAcgDualAscii()) as port:
        status, out, _ = await command("scan", port, "--baudrate", 9600, "--json")
    assert (status, json.loads(out)["problem"]) == (1, "several readers answer here")


async def test_ctrl_c_ends_a_scan_quietly():
    async with serve_pty(line := SimLine(baudrate=9600)) as pty, busmgr("scan", pty.port) as scan:
        await eventually(lambda: line.requests)
        assert await scan.finish(signal.SIGINT) == (130, "", "")


async def test_an_rfid_m1_is_picked_by_its_serial_number():
    other, picked = SimRfidM1(1), SimRfidM1(1)
    picked.serial_number = bytes(range(8))
    async with port_of(other, picked) as port:
        arguments = port, 2, "--model", "rfid-m1", "--serial-number", "0001020304050607"
        assert (await command("set-address", *arguments))[0] == 0
    assert (other.address, picked.address) == (1, 2)


async def test_check_touches_no_port_until_asked_and_then_explains(tmp_path):
    async with serve_pty(line := SimLine(SimRfidM1(1), SimRfidM1(7))) as pty:
        site = write_site(tmp_path, pty.port, readers=2)
        status, out, _ = await command("check", site)
        assert status == 0 and "lobby: 2 readers at 115200 baud; a polling round takes" in out
        assert not line.requests
        status, out, err = await command("check", site, "--probe")
    assert (status, err) == (1, "busmgr: 1 of 2 readers failed\n")
    assert "door1: RFID-M1 V2.10" in out and "the config lacks a reader at 7" in out


async def test_a_card_is_written_debited_read_and_dumped_without_showing_a_key(tmp_path):
    card, reader = MifareClassic("1EA68671"), SimSl500()
    card.set_keys(1, Key(A), Key(B), AccessBits(0b110, 0b110, 0b100, 0b011))
    reader.present(card)
    (keys := tmp_path / "keys.txt").write_text(f"# ours\r\n{A}\r\n{B}\r\n{'F' * 12}", "utf-16")
    saved, text = tmp_path / "card.mfd", b"[red]\x1b[2J text!!"
    async with port_of(reader, baudrate=115200) as port:
        model = "--model", "sl500", "--baudrate", 115200
        keyed = *model, "--keys", keys
        shown = [
            await records("card", "write", port, 6, text.hex(), *keyed),
            await records("card", "value", port, 4, "--set", 100, *keyed),
            await records(
                *("card", "value", port, 4, "--decrement", 30, *model),
                env=os.environ | {"BUSMGR_KEYS": f"{B}, {A}"},
            ),
            await records("card", "read", port, 6, 7, *keyed),
            await command("card", "dump", port, *keyed, "--output", saved),
            await command("card", "dump", port, *model, "--json"),
        ]
    *_, (balance,), (block, trailer), (status, out, err), partial = shown
    assert balance["value"] == card.value(4) == 70
    assert block["data"] == text.hex().upper()
    assert trailer["data"] == "------------" + card.blocks[7][6:10].hex().upper() + "------------"
    assert status == 0 and "value 70" in out and "[red].[2J text!!" in out
    assert "A or B may read, decrement; B may write, increment" in out
    assert saved.read_bytes() == b"".join(card.blocks)
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600 and "holds the card's keys" in err
    assert partial[0] == 1 and "15 of 16 sectors" in partial[2]
    assert not any(key in repr(shown).replace(" ", "") for key in (A, B, "F" * 12))

    async with busmgr("sim", write_site(tmp_path, tmp_path / "line")) as sim:
        while not (await sim.line()).startswith("Ready"):
            pass
        assert await sim.tell(f"hold door1 {saved}") == "1EA68671 is at door1"


async def test_no_card_is_status_3():
    async with port_of(SimAcgDual()) as port:
        status, _, err = await command("card", "read", port, 4, "--model", "acg-dual", "--wait", 0)
    assert status == 3 and "no card is in the field" in err


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("scan none --model nonesuch", "unknown model"),
        ("scan none --baudrate 96000", "no model runs at 96000"),
        ("scan socket://127.0.0.1:1", "give it with --baudrate"),
        ("set-address none 0 --model rfid-m1", "from 1 to 255"),
        ("set-address none 1 --model rhmmf1rw", "has no address"),
        ("set-baudrate none 1234 --model sl500", "choose from 4800"),
        (f"card write none 7 {A}FF078069{B} --model cr500", "choose a data block"),
        (f"card read none 4 --model cr500 --keys {A}", "the --keys file: there is no such file"),
        ("card value none 4 --model cr500 --decrement=-5", "from 0 to"),
        ("decode --model cr500 capture.txt", "no such file"),
    ],
)
async def test_bad_arguments_are_refused_before_the_port_is_opened(arguments, problem):
    status, out, err = await command(*arguments.split())
    assert (status, out) == (2, "") and problem in err and err.count("\n") == 1
    assert A not in err


async def test_decode_takes_arguments_a_file_or_standard_input(tmp_path):
    text = "AA BB 05 00 00 00 04 01 05"
    (file := tmp_path / "capture").write_text(text, "utf-16")
    decode = "decode", "--model", "cr500"
    results = await asyncio.gather(
        records(*decode, *text.split()),
        records(*decode, file),
        records(*decode, stdin=text.encode()),
    )
    assert [piece["command"] for (piece,) in results] == ["rf_get_model"] * 3
    status, out, _ = await command(*decode, text[:-1] + "6")
    frame, pointer = out.splitlines()[1:]
    assert status == 1 and frame[pointer.index("^^") :] == "06" and "should be 05" in pointer


@pytest.mark.parametrize("flags", [[], ["--json"]])
async def test_a_closed_pipe_ends_a_command_quietly(flags):
    reading, writing = os.pipe()
    os.close(reading)
    try:
        arguments = "decode", "--model", "cr500", "AABB05000000040105", *flags
        assert await command(*arguments, stdout=writing) == (1, "", "")
    finally:
        os.close(writing)


async def test_watch_prints_changes_for_a_script(tmp_path):
    (reader := SimRfidM1(1)).present(MifareClassic("1EA68671"))
    async with port_of(reader) as port, busmgr("watch", write_site(tmp_path, port)) as watch:
        while not (row := json.loads(await watch.line()))["card"]:
            pass
        assert (await watch.finish(signal.SIGINT))[::2] == (0, "")
    assert row["state"] == "online" and row["card"] == {
        "uid": "1EA68671",
        "decimal": "514229873",
        "decimal_reversed": "1904649758",
        "wiegand_26": "166,34417",
        "wiegand_34": "7846,34417",
        "partial": False,
    }


async def test_help_loads_nothing_slow():
    _, _, imports = await command(
        "card", "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    assert "typer" in imports
    assert not any(slow in imports for slow in ("busmgr.service", "busmgr.bus", "rich.console"))
