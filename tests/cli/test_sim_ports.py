"""How `busmgr sim` serves each kind of port."""

import asyncio
import os
import signal
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from busmgr.sim import SimAcgDual, SimLine
from tests.cli.programs import busmgr, write_site
from tests.cli.test_sim import ready_config
from tests.readers.osdp.rigs import KEY_HEX
from tests.servers import HOST, free_port
from tests.support import hexes

SELECT = hexes("02 01 01 73 73 03")


@pytest.mark.parametrize(
    ("port", "keys", "as_written"),
    [
        ("rfc2217://127.0.0.1:{}", 'parity = "even"', True),
        ("rfc2217://gateway.example:{}", "stopbits = 2", False),
        ("listen://127.0.0.1:{}", 'peer = "127.0.0.1"', True),
        ("listen://127.0.0.1:{}", 'peer = "127.0.0.9"', False),
    ],
)
async def test_run_works_against_each_kind_of_gateway(tmp_path, port, keys, as_written):
    path = write_site(tmp_path, port.format(free_port()), line_keys=keys)
    async with busmgr("sim", path) as sim:
        ready = await ready_config(sim)
        assert (ready == str(path)) is as_written
        async with busmgr("run", ready) as run:
            await sim.tell("hold door1 46FFA6B8")
            await run.until("card_arrived", uid="46FFA6B8")
        assert await sim.finish(signal.SIGTERM) == (0, "", "")


@pytest.mark.parametrize("kind", ["pty", "tcp"])
async def test_a_flood_blocks_its_writer_and_does_not_delay_the_exit(tmp_path, kind):
    number, site = free_port(), tmp_path / "site.toml"
    port = tmp_path / "line" if kind == "pty" else f"socket://{HOST}:{number}"
    site.write_text(
        f'lines.a.port = "{port}"\nreaders.b = {{ line = "a", model = "acg-dual", address = 1 }}'
    )
    async with busmgr("sim", site) as sim:
        await ready_config(sim)
        if kind == "pty":
            fd = os.open(port, os.O_RDWR | os.O_NOCTTY)
        else:
            fd = socket.create_connection((HOST, number)).detach()
        os.set_blocking(fd, False)
        for _ in range(20):
            with suppress(BlockingIOError):
                while True:
                    os.write(fd, SELECT * 500)
            await asyncio.sleep(0.02)
        async with asyncio.timeout(5):
            assert await sim.finish(signal.SIGTERM) == (0, "", "")
        os.close(fd)


@pytest.mark.looptime
async def test_a_reader_that_is_asked_faster_than_it_answers_owes_only_so_much():
    line = SimLine(SimAcgDual(1, device_time=0.2))
    for _ in range(2000):
        line.from_host(SELECT)
        await asyncio.sleep(0.007)
    assert 64 < len(line.replies) < 200


async def test_the_ready_config_finds_an_osdp_readers_key(tmp_path):
    (tmp_path / "gate.key").write_text(KEY_HEX)
    (tmp_path / "gate.key").chmod(0o600)
    (tmp_path / "site.toml").write_text(
        'lines.yard.port = "/dev/ttyUSB99"\n[readers.gate]\nline = "yard"\nmodel = "osdp"\n'
        'address = 1\nkey_file = "gate.key"\ninputs = { door = 0 }\n'
    )
    async with busmgr("sim", "site.toml", cwd=tmp_path) as sim:
        async with busmgr("run", ready := await ready_config(sim)) as run:
            await run.until("reader_online", reader="gate")
        assert KEY_HEX not in Path(ready).read_text()
        await sim.finish(signal.SIGTERM)
