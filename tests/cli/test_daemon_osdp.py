"""An OSDP reader under the daemon: where its PINs go, and where they never do."""

import json
import os
import signal
from asyncio import open_unix_connection
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from busmgr.service.control.client import DaemonAddress
from busmgr.sim import SimLine, SimOsdp, serve_pty
from tests.cli.logs import until_logged
from tests.cli.metrics import scrape
from tests.cli.programs import busmgr
from tests.readers.osdp.rigs import KEY, KEY_HEX, OTHER_KEY
from tests.servers import HOST, Mosquitto, free_port
from tests.service.daemons import running, write_door
from tests.support import until

ROOT = Path(__file__).parents[2]
PIN = "9081726354"
KEYS = 'key_file = "door.key"\nkeypad = true\ninputs = { exit = 1 }'
CONTROL = '[control]\nsocket = "ctl"\n'


def write_gate(folder, tables, **options):
    (folder / "door.key").touch(0o600)
    (folder / "door.key").write_text(KEY_HEX)
    return write_door(folder, KEYS, tables, model="osdp", **options)


@asynccontextmanager
async def gate(folder, tables=""):
    async with serve_pty(SimLine(sim := SimOsdp(1, key=KEY))) as pty:
        yield sim, write_gate(folder, tables, port=pty.port)


@pytest.mark.parametrize("asked", [False, True], ids=["by default", "if asked"])
async def test_a_pin_reaches_standard_output_and_mqtt_only_if_asked(tmp_path, asked):
    async with Mosquitto(tmp_path) as broker:
        await broker.start()
        tables = (
            f'{CONTROL}[journal]\npath = "events.db"\n[metrics]\nport = {(port := free_port())}\n'
            f'[mqtt]\nhost = "{HOST}"\nport = {broker.port}\nsite = "hq"\nhome_assistant = true\n'
        ) + "publish_keypad = true" * asked
        async with (
            broker.listener() as heard,
            gate(tmp_path, tables) as (sim, path),
            busmgr("run", path) as run,
        ):
            await heard.until_state("busmgr/hq/door/tamper", "off")
            watched, watcher = await open_unix_connection(tmp_path / "ctl")
            watcher.write(b'{"command": "watch"}\n')
            stream = await watched.readline()
            sim.read_wiegand(12, 3456)
            sim.press(f"{PIN}#")
            sim.set_tamper(True)
            await run.until("tamper_changed", active=True)
            await heard.until("busmgr/hq/log", event="tamper_changed", active=True)
            await heard.until_state("busmgr/hq/door/tamper", "on")
            tap = await heard.until("busmgr/hq/door/card")
            while b'"active": true' not in stream:
                stream += await watched.readline()
            watcher.close()
            await until_logged(run, "serving metrics")
            metrics, held = await scrape(port), await broker.retained()
            status = await DaemonAddress(path).request(command="status")
            logs = (await run.finish(signal.SIGTERM))[2]
            await heard.catch_up()

    *_, arrival, _, entry, _ = run.events
    assert (arrival, entry["keys"]) == (tap, PIN)
    assert (tap["bits"], tap["facility"], tap["number"]) == (26, 12, 3456)
    with_pin = [(it.topic.value, it.retain) for it in heard.messages if PIN.encode() in it.payload]
    assert with_pin == [("busmgr/hq/door/keypad", False)] * asked
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("events.db*"))
    elsewhere = f"{stored}{stream}{metrics}{held}{status}{logs}"
    assert "tamper_changed" in str(stored)
    assert PIN not in elsewhere and "keys_entered" not in elsewhere
    assert metrics["busmgr_tamper_active", "lobby", "door"] == 1
    classes = [json.loads(held[it]).get("device_class") for it in held if "binary_sensor" in it]
    assert sorted(classes, key=str) == [None, "connectivity", "tamper"]


async def test_no_pin_reaches_the_systems_journal(tmp_path):
    assert "\nStandardOutput=null\n" in (ROOT / "configs/busmgr.service").read_text()
    with (printed := tmp_path / "stream").open("w") as stream:
        status = printed.stat()
        environment = {**os.environ, "JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"}
        async with (
            gate(tmp_path) as (sim, path),
            busmgr("run", path, "--trace", stdout=stream, stderr=stream, env=environment),
        ):
            await until(lambda: "tamper_changed" in printed.read_text(), 60)
            sim.press(f"{PIN}#")
            sim.read_wiegand(12, 3456)
            await until(lambda: "card_left" in printed.read_text())
    text = printed.read_text().replace(" ", "")
    assert PIN not in text and PIN.encode().hex() not in text


async def test_status_says_why_a_reader_is_not_trusted_and_needs_no_key_file(tmp_path):
    async with running(write_gate(tmp_path, CONTROL), SimOsdp(1, key=OTHER_KEY)) as daemon:
        offline = await daemon.until("reader_offline")
        (tmp_path / "door.key").unlink()
        reply = await DaemonAddress(daemon.path).request(command="status")
    assert reply["status"]["problems"] == [f"reader door is offline: {offline.reason}"]
