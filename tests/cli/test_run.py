import asyncio
import json
import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from busmgr.sim import SimLine, SimRfidM1, serve_pty
from tests.cli.programs import busmgr, eventually, write_site

each_signal = pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])


@pytest.fixture
def line():
    return SimLine(SimRfidM1(1))


@pytest.fixture
async def site(line, tmp_path):
    async with serve_pty(line) as pty:
        yield write_site(tmp_path, pty.port)


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, bytes(4096))
    os.set_blocking(writing, True)
    yield writing
    os.close(reading)
    os.close(writing)


@pytest.mark.parametrize(("stop", "flags"), [(signal.SIGINT, []), (signal.SIGTERM, ["--trace"])])
async def test_events_go_to_stdout_and_logs_to_stderr_until_a_signal(site, stop, flags):
    async with busmgr("run", site, *flags) as run:
        await run.until("reader_online", line="lobby", reader="door1")
        status, rest, logs = await run.finish(stop)
    assert (status, rest) == (0, "")
    logged = [json.loads(line) for line in logs.splitlines()]
    assert {"line up", "reader online"} <= {log["event"] for log in logged}
    assert any(log.get("frame", "").startswith("02 80 01") for log in logged) == bool(flags)


@each_signal
async def test_a_signal_while_the_config_is_being_read_is_a_clean_end(tmp_path, stop):
    os.mkfifo(path := tmp_path / "site.toml")
    async with busmgr("run", path) as run:
        with await asyncio.to_thread(path.open, "w"):
            assert await run.finish(stop) == (0, "", "")


async def test_a_signal_during_the_imports_is_a_clean_end(site):
    def in_charge():
        status = Path(f"/proc/{run.process.pid}/status").read_text().splitlines()
        masks = [int(row.split()[1], 16) for row in status if row.startswith(("SigBlk", "SigCgt"))]
        return any(mask >> signal.SIGTERM - 1 & 1 for mask in masks)

    async with busmgr("run", site) as run:
        await eventually(in_charge)
        assert (await run.finish(signal.SIGTERM))[0] == 0


async def test_blocked_output_stalls_neither_polling_nor_shutdown(site, line, full_pipe):
    async with busmgr("run", site, "--trace", stdout=full_pipe, stderr=full_pipe) as run:
        await eventually(lambda: len(line.requests) > 10)
        assert (await run.finish(signal.SIGTERM))[0] == 0


async def test_it_ends_when_its_reader_does(site):
    reading, writing = os.pipe()
    async with busmgr("run", site, stdout=writing) as run:
        os.close(writing)
        with os.fdopen(reading) as pipe:
            assert "line_up" in await asyncio.to_thread(pipe.readline)
        status, _, logs = await run.finish()
    assert status == 0 and "Traceback" not in logs


async def test_a_full_disk_is_a_failure(site):
    with Path("/dev/full").open("w") as full:
        async with busmgr("run", site, stdout=full) as run:
            status, _, logs = await run.finish()
    assert status == 1
    assert logs.endswith("busmgr: cannot write the output: No space left on device\n")


async def test_a_missing_port_is_reported_and_waited_for(line, tmp_path):
    async with busmgr("run", write_site(tmp_path, tmp_path / "adapter")) as run:
        assert "plug the adapter in" in (await run.until("line_down"))["reason"]
        async with serve_pty(line, tmp_path / "adapter"):
            await run.until("reader_online")
        await run.until("line_down")
    kinds = [event["event"] for event in run.events]
    assert kinds == ["line_down", "line_up", "reader_online", "line_down"]


@pytest.mark.parametrize("command", ["run", "sim"])
async def test_a_bad_config_is_one_message_and_status_2(tmp_path, command):
    path = write_site(tmp_path, "/dev/ttyUSB0", line_keys="baud_rate = 9600")
    async with busmgr(command, path) as run:
        message = f"{path}: lines.lobby: unknown key 'baud_rate'; did you mean 'baudrate'?"
        assert await run.finish() == (2, "", f"busmgr: {message}\n")
