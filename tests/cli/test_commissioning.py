"""Each commissioning command from end to end, over a pseudo-terminal where it needs a port."""

import json
import os
import signal

import pytest
import typer
from typer.main import get_command

from busmgr import AcgDual, Osdp
from busmgr.cli.app import app
from busmgr.cli.lines.found_config import write_config
from busmgr.cli.shared.report import Report
from busmgr.commissioning.address_search import Finding
from busmgr.service.config import LineConfig, load_config
from busmgr.sim import SimLine, SimRfidM1, SimRhmmf1rw, SimSl500, serve_pty
from busmgr.sim.readers.acg import SimAcgDualAscii
from tests.cli.commands import command, port_of, records
from tests.cli.programs import busmgr, eventually, write_site

A, B = "A0A1A2A3A4A5", "B0B1B2B3B4B5"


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


async def test_scan_writes_the_options_that_it_was_given(tmp_path):
    site, options = tmp_path / "site.toml", ("--stopbits", 2, "--echo", "OFF", "--trace")
    async with port_of(SimRhmmf1rw()) as port:
        narrow = "--model", "rhmmf1rw", "--baudrate", 9600
        status, _, err = await command("scan", port, *narrow, *options, "--output", site)
    assert status == 0 and '"event": "sent"' in err
    written = load_config(site).lines["main"].model_dump(exclude_none=True)
    assert written == {"port": port, "baudrate": 9600, "stopbits": 2, "echo": "off"}


def written_for(folder, *readers):
    write_config(
        "/dev/ttyUSB99", {}, readers, str(site := folder / "site.toml"), True, Report(True)
    )
    return site


async def test_a_shared_acg_line_gets_fast_poll_and_check_suggests_it(tmp_path):
    acgs = [Finding(AcgDual, 115200, address) for address in range(1, 9)]
    assert "fast_poll" not in written_for(tmp_path, acgs[0]).read_text()
    text = (site := written_for(tmp_path, *acgs)).read_text()
    assert text.count("fast_poll = true  # far quicker, but type B") == 8
    status, out, err = await command("check", site, "--json")
    assert (status, err) == (0, "") and (quick := json.loads(out)["round_ms"]) < 250

    site.write_text(text.replace("fast_poll = true", ""))
    status, out, err = await command("check", site, "--json")
    assert json.loads(out)["round_ms"] > 1400
    assert f"with fast_poll = true for each acg-dual, it would take about {quick:.0f} ms" in err


def test_an_osdp_reader_is_written_with_a_key_file_and_never_beside_another_make(tmp_path):
    gate = Finding(Osdp, 9600, 0)
    assert 'key_file = "osdp-0.key"  # ' in written_for(tmp_path, gate).read_text()
    with pytest.raises(typer.Exit):
        written_for(tmp_path, gate, Finding(AcgDual, 9600, 1))


def test_every_key_of_a_line_is_an_option():
    options = {each.name for each in get_command(app).commands["scan"].params}
    assert options >= LineConfig.model_fields.keys()


async def test_several_readers_that_answer_are_told_apart_by_address():
    async with port_of(SimSl500(1), SimSl500(2)) as port:
        status, _, err = await command("card", "read", port, 1, "--model", "sl500", "--wait", 0)
    assert status and "readers may be answering, so give --address" in err


async def test_check_notices_a_gateway_with_no_scheme(tmp_path):
    status, _, err = await command("check", write_site(tmp_path, "gateway.example:4001"))
    assert status == 0 and "write socket://gateway.example:4001" in err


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


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("scan none --model nonesuch", "unknown model"),
        ("scan none --baudrate 96000", "no model runs at 96000"),
        ("scan socket://127.0.0.1:1", "give it with --baudrate"),
        ("scan none --stopbits 3", "stopbits must be 1 or 2"),
        ("scan listen://127.0.0.1:1 --baudrate 9600", "needs peer"),
        ("set-address none 2 --model sl500 --key-file k", "has no key of its own"),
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


async def test_help_loads_nothing_slow():
    _, _, imports = await command(
        "card", "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    assert "typer" in imports
    assert not any(slow in imports for slow in ("busmgr.service", "busmgr.bus", "rich.console"))
