"""Each command that takes a port, through a real ser2net that greets as Debian's does."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from busmgr.sim import MifareClassic, SimLine, SimOsdp, SimRfidM1, SimSl500, serve_pty
from busmgr.sim.serve import dial_tcp
from tests.cli.commands import command, records
from tests.cli.programs import busmgr, write_site
from tests.servers import DEBIAN_BANNER, HOST, free_port, ser2net
from tests.support import hexes

each_mode = pytest.mark.parametrize("mode", ["raw", "rfc2217"])
M1 = "--model", "rfid-m1"


@asynccontextmanager
async def gateway_to(folder, mode, *readers, baudrate=None):
    line = SimLine(*readers, baudrate=baudrate)
    speed = line.baudrate if mode == "raw" else 1200
    async with (
        serve_pty(line) as pty,
        ser2net(folder, pty.port, speed, mode=mode, banner=DEBIAN_BANNER) as gateway,
    ):
        await gateway.start()
        yield f"{'socket' if mode == 'raw' else mode}://{HOST}:{gateway.port}"


@each_mode
async def test_a_reader_is_found_numbered_and_checked(tmp_path, mode):
    site = tmp_path / "found.toml"
    async with gateway_to(tmp_path, mode, sim := SimRfidM1(1)) as url:
        (moved,) = await records("set-address", url, 255, *M1, "--address", 1)
        assert await records("scan", url, *M1, "--baudrate", 115200, "--output", site) == [moved]
        line, reader = await records("check", site, "--probe")
    assert (sim.address, line["port"], reader["ok"]) == (255, url, True)


@each_mode
async def test_a_card_is_written_read_debited_and_dumped(tmp_path, mode):
    (sim := SimRfidM1(1)).present(card := MifareClassic("46FFA6B8"))
    card.set_value(5, 100)
    async with gateway_to(tmp_path, mode, sim) as url:
        await records("card", "write", url, 4, data := "FF0D0AFF" * 4, *M1)
        (block,) = await records("card", "read", url, 4, *M1)
        (purse,) = await records("card", "value", url, 5, "--decrement", 30, *M1)
        sectors = await records("card", "dump", url, *M1)
    assert (block["uid"], block["data"], purse["value"]) == ("46FFA6B8", data, 70)
    assert len(sectors) == 16


@each_mode
async def test_an_osdp_reader_is_given_a_key_and_then_an_address(tmp_path, mode):
    key_file = tmp_path / "gate.key"
    async with gateway_to(tmp_path, mode, sim := SimOsdp(0, install_mode=True)) as url:
        await records("set-key", url, key_file, "--address", 0)
        osdp = "--model", "osdp", "--address", 0, "--key-file", key_file
        await records("set-address", url, 7, *osdp)
    assert sim.address == 7 and sim.key is not None


@each_mode
async def test_another_controllers_line_is_overheard(tmp_path, mode):
    async def controller():
        while True:
            sim.line.host.deliver(hexes("AA BB 05 00 FF FF 04 01 05"))
            await asyncio.sleep(0.1)

    async with gateway_to(tmp_path, mode, sim := SimSl500(1)) as url:
        async with busmgr("sniff", url, "--model", "sl500", "--json") as sniff:
            talking = asyncio.create_task(controller())
            while json.loads(await sniff.line()).get("command") != "rf_get_model":
                pass
            talking.cancel()
    assert not sim.commands


async def test_only_rfc2217_follows_a_change_of_speed(tmp_path):
    change = 57600, "--model", "sl500", "--address", 1
    async with gateway_to(tmp_path, "raw", sim := SimSl500(1)) as url:
        status, _, err = await command("set-baudrate", url, *change)
    assert (status, sim.baudrate) == (1, 19200) and "rfc2217://" in err
    async with gateway_to(tmp_path, "rfc2217", sim) as url:
        assert (await records("set-baudrate", url, *change))[0]["baudrate"] == sim.baudrate == 57600


async def test_rfc2217_lets_scan_and_check_find_the_speed(tmp_path):
    async with gateway_to(tmp_path, "rfc2217", SimRfidM1(1), baudrate=19200) as url:
        assert [found["baudrate"] for found in await records("scan", url, *M1)] == [19200]
        status, out, _ = await command("check", write_site(tmp_path, url), "--probe")
    assert status == 1 and "it answers at 19200 baud, not 115200" in out


async def test_a_gateway_that_dials_in_is_commissioned_too():
    async with dial_tcp(SimLine(sim := SimRfidM1(1)), free_port()) as gateway:
        await records("set-address", gateway.port, 9, *M1, "--address", 1, "--peer", HOST)
    assert sim.address == 9
