"""`status`, `send` and `watch` as programs, against a daemon in this process."""

import json
import signal

import pytest

from busmgr.sim import MifareClassic, SimRfidM1
from tests.cli.commands import command, port_of, records
from tests.cli.programs import busmgr
from tests.service.daemons import running, write_door

CONTACTS = "inputs = { exit = 2 }\noutputs = { strike = 0 }"
TABLES = '[control]\nsocket = "ctl"\n[keys]\nfactory = "FFFFFFFFFFFF"'
SECRET = "A1B2C3D4E5F6"


@pytest.fixture
async def daemon(tmp_path):
    (sim := SimRfidM1(1)).present(MifareClassic("5CC8D7E4"))
    async with running(write_door(tmp_path, CONTACTS, TABLES), sim) as daemon:
        await daemon.until("card_arrived")
        await daemon.until("input_changed")
        yield daemon


async def row_with(watch, wanted):
    while not wanted(row := json.loads(await watch.line())):
        pass
    return row


async def test_status_shows_the_site_and_serves_a_health_check(daemon):
    (status,) = await records("status", daemon.path)
    (door,), (line,) = status["readers"], status["lines"]
    assert status["healthy"] and line["up"] and line["counters"]["exchanges"] > 0
    assert (door["state"], door["inputs"]) == ("online", {"exit": False})
    assert (door["card"]["uid"], door["card"]["already_present"]) == ("5CC8D7E4", True)

    daemon.line.unplug()
    await daemon.until("line_down")
    code, out, _ = await command("status", daemon.path)
    assert code == 1 and "Problem: line lobby is down: " in out
    assert "door    lobby  rfid-m1  1        line down  5CC8D7E4 (already present)" in out


@pytest.mark.parametrize("words", [["status"], ["send", "door", "beep"]])
async def test_with_no_daemon_the_status_is_3(tmp_path, words):
    code, out, err = await command(words[0], write_door(tmp_path, "", TABLES), *words[1:])
    assert (code, out) == (3, "") and "no daemon listens" in err


async def test_send_runs_each_command(daemon):
    async def send(words):
        return await command("send", daemon.path, "door", *words.split())

    assert await send("led Green") == (0, "", "") and daemon.sim.led == "green"
    assert await send("read 4 factory") == (0, "00" * 16 + "\n", "")
    assert await send("output strike on --seconds 0.1 --json") == (0, '{"ok": true}\n', "")
    await daemon.until("output_changed", active=True)
    await daemon.until("output_changed", active=False)
    assert (await send("output 3 on"))[0] == 0 and daemon.sim.outputs[3]


@pytest.mark.parametrize(
    ("words", "status", "problem"),
    [
        ("dor beep", 2, "did you mean 'door'"),
        ("door beep 0.1 --seconds 1", 2, "beep takes only duration"),
        ("door output siren on", 2, "no such name"),
        (f"door read 4 {SECRET}", 2, "a name from the config's [keys]"),
        ("door read 4 factory --uid AAAAAAAA", 3, "AAAAAAAA"),
    ],
)
async def test_send_says_what_is_wrong(daemon, words, status, problem):
    code, out, err = await command("send", daemon.path, *words.split())
    assert (code, out) == (status, "") and problem in err and SECRET not in err


async def test_watch_follows_the_daemon_through_a_reload_to_its_end(daemon):
    async with busmgr("watch", daemon.path) as watch:
        first = json.loads(await watch.line())
        assert first["card"]["wiegand_26_reversed"] == "215,51292"
        assert (first["card"]["already_present"], first["inputs"]) == (True, {"exit": False})
        daemon.sim.remove()
        await row_with(watch, lambda row: not row["card"])
        daemon.sim.present(MifareClassic("1EA68671"))
        assert not (await row_with(watch, lambda row: row["card"]))["card"]["already_present"]
        await daemon.reload("inputs = { exit = 2 }", "")
        assert (await row_with(watch, lambda row: "inputs" not in row))["card"]
        daemon.task.cancel()
        code, _, err = await watch.finish()
    assert (code, err) == (1, "busmgr: the connection to the daemon was lost\n")


async def test_watch_opens_the_port_when_no_daemon_runs(tmp_path):
    async with (
        port_of(SimRfidM1(1)) as port,
        busmgr("watch", write_door(tmp_path, CONTACTS, TABLES, port=port)) as watch,
    ):
        await row_with(watch, lambda row: row.get("inputs") == {"exit": False})
        assert (await watch.finish(signal.SIGINT))[::2] == (0, "")
