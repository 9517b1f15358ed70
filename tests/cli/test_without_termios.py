"""Linux with what Windows lacks taken away. It is no test of Windows itself."""

import os
import signal

import pytest

from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_tcp
from tests.cli.commands import command, records
from tests.cli.programs import busmgr, write_site
from tests.cli.test_sim import ready_config

TAKE_AWAY = """
import asyncio, os, signal, sys

sys.modules.update(dict.fromkeys(["termios", "fcntl", "tty", "pty", "pwd", "grp", "resource"]))
del signal.SIGHUP, signal.pthread_sigmask, os.openpty
del asyncio.SelectorEventLoop.add_signal_handler, asyncio.SelectorEventLoop.remove_signal_handler
"""


@pytest.fixture
def env(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(TAKE_AWAY)
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@pytest.mark.parametrize("rfc2217", [False, True])
async def test_gateways_work(env, rfc2217):
    (sim := SimRfidM1(1)).present(MifareClassic("46FFA6B8"))
    async with serve_tcp(SimLine(sim), rfc2217=rfc2217) as gateway:
        (block,) = await records("card", "read", gateway.port, 4, "--model", "rfid-m1", env=env)
    assert block["uid"] == "46FFA6B8"


async def test_decode_works(env):
    (frame,) = await records("decode", "--model", "sl500", "AA BB 05 00 00 00 04 01 05", env=env)
    assert frame["command"] == "rf_get_model"


async def test_the_simulator_stands_in_for_a_local_port_and_a_signal_ends_it(env, tmp_path):
    async with busmgr("sim", write_site(tmp_path, tmp_path / "COM3"), env=env) as sim:
        async with busmgr("run", await ready_config(sim), env=env) as run:
            await run.until("reader_online")
            assert (await run.finish(signal.SIGINT))[0] == 0
        assert await sim.finish(signal.SIGINT) == (0, "", "")


async def test_a_local_port_is_explained(env):
    status, _, err = await command("scan", "COM3", env=env)
    assert status == 1 and "local ports need a POSIX system" in err
