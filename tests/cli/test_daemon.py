"""`busmgr run` as a service: reloads, systemd, metrics and the extras."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from busmgr.service.control.client import DaemonAddress
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults, serve_pty
from tests.cli.logs import until_logged
from tests.cli.metrics import scrape
from tests.cli.programs import busmgr, write_site
from tests.servers import HOST, free_port, installed

ROOT = Path(__file__).parents[2]


@pytest.fixture
def line():
    return SimLine(SimRfidM1(1), SimRfidM1(2))


@pytest.fixture
async def site(line, tmp_path):
    async with serve_pty(line, tmp_path / "adapter"):
        yield write_site(tmp_path, "adapter")


def extend(site, text):
    site.write_text(site.read_text() + text)


async def test_a_reload_applies_a_good_file_and_survives_a_bad_one(site, line):
    line.readers[0].present(MifareClassic("AAAAAAAA"))
    async with busmgr("run", site) as run:
        await run.until("card_arrived")
        extend(site, "adress = 2")
        run.process.send_signal(signal.SIGHUP)
        failure = await until_logged(run, "reload failed; the old config is still running")
        assert "did you mean 'address'" in failure["reason"]

        extend(write_site(site.parent, "adapter", readers=2), '[journal]\npath = "events.db"')
        run.process.send_signal(signal.SIGHUP)
        assert (await until_logged(run, "this change needs a restart"))["section"] == "journal"
        await run.until("reader_online", reader="door2")
        line.readers[1].present(MifareClassic("BBBBBBBB"))
        await run.until("card_arrived", reader="door2")
        line.readers[0].remove()
        await run.until("card_left", reader="door1")
        assert (await run.finish(signal.SIGTERM))[:2] == (0, "")
    assert [it["reader"] for it in run.events if it["event"] == "card_arrived"] == [
        "door1",
        "door2",
    ]


async def test_a_hangup_during_start_up_is_not_fatal(site, tmp_path):
    text = site.read_text()
    os.mkfifo(path := tmp_path / "slow.toml")
    async with busmgr("run", path) as run:
        with await asyncio.to_thread(path.open, "w") as pipe:
            run.process.send_signal(signal.SIGHUP)
            pipe.write(text)
        await run.until("reader_online")  # while the reload hangs on the pipe
        assert (await run.finish(signal.SIGTERM))[0] == 0


async def test_a_plain_site_opens_no_socket_and_writes_no_file(site):
    before = sorted(site.parent.iterdir())
    async with busmgr("run", site.name, cwd=site.parent) as run:
        await run.until("reader_online")
        process = Path(f"/proc/{run.process.pid}")
        opened = [str(link.readlink()) for link in (process / "fd").iterdir()]
        assert "sqlite" not in (process / "maps").read_text()
    assert sum(name.startswith("socket:") for name in opened) == 2  # the event loop's own pair
    assert sorted(site.parent.iterdir()) == before


@pytest.mark.parametrize("prefix", ["", "@"], ids=["path", "abstract"])
async def test_systemd_is_told_of_each_stage_even_with_no_adapter(tmp_path, prefix):
    async def told(start):
        async with asyncio.timeout(30):
            while not (await asyncio.get_running_loop().sock_recv(systemd, 4096)).startswith(start):
                pass

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"{prefix}{tmp_path}/n"
        systemd.bind(name.replace("@", "\0", len(prefix)))
        systemd.setblocking(False)
        environment = {**os.environ, "NOTIFY_SOCKET": name, "WATCHDOG_USEC": "400000"}
        environment.pop("WATCHDOG_PID", None)
        async with busmgr("run", write_site(tmp_path, "missing"), env=environment) as run:
            for stage in b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1":
                await told(stage)
            run.process.send_signal(signal.SIGHUP)
            await told(b"RELOADING=1\nMONOTONIC_USEC=")
            await told(b"READY=1")
            run.process.terminate()
            await told(b"STOPPING=1")
            assert (await run.finish())[0] == 0


def test_the_unit_is_valid(tmp_path):
    unit = (ROOT / "configs/busmgr.service").read_text()
    (path := tmp_path / "busmgr.service").write_text(
        unit.replace("/opt/busmgr/bin/busmgr", sys.executable).replace("/bin/kill", sys.executable)
    )
    verify = [installed("systemd-analyze", "systemd"), "verify", "--man=no", path]
    result = subprocess.run(verify, capture_output=True, text=True)
    assert result.returncode == 0 and path.name not in result.stderr


async def test_metrics_show_named_contacts(site, line):
    line.readers[0].inputs[2] = True
    keys = "inputs = { exit = 2 }\noutputs = { strike = 0 }\n"
    extend(site, f'{keys}[metrics]\nport = {(port := free_port())}\n[control]\nsocket = "ctl"')
    async with busmgr("run", site) as run:
        await run.until("input_changed")
        await DaemonAddress(site).request(command="output", reader="door1", output=0, on=False)
        await run.until("output_changed")
        await until_logged(run, "serving metrics")
        found = await scrape(port)
    assert found["busmgr_input_active", "2", "lobby", "exit", "door1"] == 1
    assert found["busmgr_output_active", "lobby", "strike", "0", "door1"] == 0


async def test_metrics_show_the_lines_and_the_backlog_of_an_absent_broker(site, line):
    port, name = free_port(), 'a"b\\c'
    site.write_text(site.read_text().replace("door1", f"'{name}'"))
    line.inject(faults.DropReply(), times=2)
    with socket.socket() as no_broker:
        no_broker.bind((HOST, 0))
        extend(
            site,
            f'[metrics]\nport = {port}\n[journal]\npath = "events.db"\n'
            f'[mqtt]\nhost = "{HOST}"\nport = {no_broker.getsockname()[1]}\nsite = "hq"',
        )
        async with busmgr("run", site) as run:
            await until_logged(run, "serving metrics")
            await run.until("reader_online")
            with socket.create_connection((HOST, port)):  # a client that says nothing
                async with asyncio.timeout(30):
                    while (found := await scrape(port))["busmgr_journal_backlog_events",] < 2:
                        pass
                assert (await run.finish(signal.SIGTERM))[0] == 0
    assert found["busmgr_reader_online", "lobby", name] == found["busmgr_line_up", "lobby"] == 1
    assert found["busmgr_reader_timeouts_total", "lobby", name] >= 2
    assert found["busmgr_line_exchanges_total", "lobby"] >= 3
    assert found["busmgr_line_latency_seconds_count", "lobby"] >= 1
    assert found["busmgr_line_busy_seconds_total", "lobby"] > 0
    assert found["busmgr_mqtt_connected",] == 0
    page = (ROOT / "docs/daemon.md").read_text()
    assert [key for key, *more in found if not more and "busmgr" in key and key not in page] == []


async def test_a_metrics_port_that_is_taken_stops_no_door(site):
    with socket.create_server((HOST, 0)) as squatter:
        extend(site, f"[metrics]\nport = {squatter.getsockname()[1]}")
        async with busmgr("run", site) as run:
            assert "in use" in (await until_logged(run, "cannot serve metrics"))["reason"]
            await run.until("reader_online")


@pytest.mark.parametrize(
    ("extra", "module", "keys"),
    [("mqtt", "aiomqtt", f'host = "{HOST}"\nsite = "hq"'), ("metrics", "prometheus_client", "")],
)
def test_a_missing_extra_is_one_message_with_the_cure(tmp_path, extra, module, keys):
    extend(site := write_site(tmp_path, "missing"), f"[{extra}]\n{keys}")
    code = f"import sys; sys.modules[{module!r}] = None; from busmgr.cli import main; main()"
    result = subprocess.run([sys.executable, "-c", code, "run", site], capture_output=True)
    cure = f"install it with: pip install 'busmgr[{extra}]'"
    assert result.stderr.decode() == f"busmgr: {site}: [{extra}] needs {module}; {cure}\n"
    assert result.returncode == 2
