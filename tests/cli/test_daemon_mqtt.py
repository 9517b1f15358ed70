"""`busmgr run` against a real Mosquitto."""

import asyncio
import json
import os
import resource
import signal
import socket
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from busmgr.service.journal import Query, search
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from tests.cli.logs import until_logged
from tests.cli.programs import busmgr, write_site
from tests.servers import HOST, Mosquitto, certificate, installed
from tests.service.journals import fill
from tests.support import until

JOURNAL = '[journal]\npath = "events.db"\n'
PASSWORD = "correct hörse"


@pytest.fixture
async def stopped_broker(tmp_path):
    async with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
async def broker(stopped_broker):
    await stopped_broker.start()
    return stopped_broker


@pytest.fixture
async def heard(broker):
    async with broker.listener() as listener:
        yield listener


class Controller:
    def __init__(self, path, line, pty):
        self.path, self.sim, self.pty = path, line.readers[0], pty

    async def tap(self, run, uid):
        self.sim.remove()
        self.sim.present(MifareClassic(uid))
        return await run.until("card_arrived", uid=uid)

    def journal(self):
        return list(search(self.path.parent / "events.db", Query()))


@asynccontextmanager
async def controller(folder, port, more="", site="hq", host=HOST):
    folder.mkdir(exist_ok=True)
    async with serve_pty(line := SimLine(SimRfidM1(1)), folder / "adapter") as pty:
        path = write_site(folder, pty.port)
        with path.open("a") as file:
            file.write(f'[mqtt]\nhost = "{host}"\nport = {port}\nsite = "{site}"\n{more}\n')
        yield Controller(path, line, pty)


def once_each(records):
    return list({record["id"]: record for record in records}.values())


async def test_a_tap_reaches_every_topic_and_a_stop_signs_off(broker, heard, tmp_path):
    async with controller(tmp_path, broker.port) as hq, busmgr("run", hq.path) as run:
        await heard.until_state("busmgr/hq/door1/status", "online")
        tap = await hq.tap(run, "1EA68671")
        assert await heard.until("busmgr/hq/door1/card") == tap
        hq.sim.remove()
        await run.until("card_left")
        await heard.until("busmgr/hq/log", event="card_left")
        online = {"busmgr/hq/status": "online", "busmgr/hq/door1/status": "online"}
        assert await broker.retained() == online
        assert (heard.on("busmgr/hq/log"), heard.on("busmgr/hq/door1/card")) == (run.events, [tap])

        hq.pty.unplug()
        await heard.until_state("busmgr/hq/door1/status", "offline")
        hq.pty.plug()
        await heard.until_state("busmgr/hq/door1/status", "online")
        status, _, logs = await run.finish(signal.SIGTERM)
    assert status == 0 and "broker down" not in logs
    assert all(json.loads(line) for line in logs.splitlines())
    assert await broker.retained() == dict.fromkeys(online, "offline")


@pytest.mark.parametrize("sites", [("north", "south"), ("clone", "clone")])
async def test_two_daemons_share_a_broker_and_one_dies(broker, heard, tmp_path, sites):
    async with (
        controller(tmp_path / "a", broker.port, site=sites[0]) as first,
        controller(tmp_path / "b", broker.port, site=sites[1]) as second,
        busmgr("run", first.path) as doomed,
        busmgr("run", second.path) as survivor,
    ):
        for run in doomed, survivor:
            await until_logged(run, "broker up")
        await first.tap(doomed, "AAAAAAAA")
        await heard.until(f"busmgr/{sites[0]}/door1/card", uid="AAAAAAAA")
        await doomed.finish(signal.SIGKILL)
        await until(lambda: "offline" in heard.texts(f"busmgr/{sites[0]}/status"))
        await second.tap(survivor, "BBBBBBBB")
        await heard.until(f"busmgr/{sites[1]}/door1/card", uid="BBBBBBBB")
        await heard.until_state(f"busmgr/{sites[1]}/status", "online")
        assert "broker down" not in (await survivor.finish(signal.SIGTERM))[2]
    assert len([it for it in heard.messages if it.topic.value.endswith("/card")]) == 2


@pytest.mark.parametrize("journal", ["", JOURNAL], ids=["memory", "journal"])
async def test_after_an_outage_the_log_is_whole_but_old_taps_are_not_sent(
    broker, tmp_path, journal
):
    async with controller(tmp_path, broker.port, journal) as hq, busmgr("run", hq.path) as run:
        async with broker.listener() as before:
            await hq.tap(run, "AAAAAAAA")
            await before.until("busmgr/hq/log", uid="AAAAAAAA")
        broker.kill()
        await hq.tap(run, "BBBBBBBB")
        await asyncio.sleep(2.1)
        run.process.send_signal(signal.SIGSTOP)  # until the listener is back too
        await broker.start()
        async with broker.listener() as after:
            run.process.send_signal(signal.SIGCONT)
            await after.until_state("busmgr/hq/door1/status", "online")
            tap = await hq.tap(run, "CCCCCCCC")
            await after.until("busmgr/hq/log", id=tap["id"])
            await after.until("busmgr/hq/door1/card")
    assert after.on("busmgr/hq/door1/card") == [tap]
    log = once_each(before.on("busmgr/hq/log") + after.on("busmgr/hq/log"))
    assert log[-5:] == run.events[-5:]


async def test_a_frozen_broker_passes_on_no_old_tap_and_no_old_command(broker, heard, tmp_path):
    async with controller(tmp_path, broker.port) as hq, busmgr("run", hq.path) as run:
        await heard.until_state("busmgr/hq/status", "online")
        broker.process.send_signal(signal.SIGSTOP)
        tap = await hq.tap(run, "AAAAAAAA")
        await heard.publish("busmgr/hq/door1/command", '{"id": 1, "command": "beep"}')
        await asyncio.sleep(4.5)
        broker.process.send_signal(signal.SIGCONT)
        await heard.until("busmgr/hq/log", id=tap["id"])
        assert (await heard.until("busmgr/hq/door1/reply"))["error"] == "late"
        await until_logged(run, "tap too old to publish")
    assert (heard.on("busmgr/hq/door1/card"), hq.sim.beeps) == ([], 0)


async def test_what_a_killed_daemon_reported_is_replayed_by_the_next(stopped_broker, tmp_path):
    broker = stopped_broker
    async with controller(tmp_path, broker.port, JOURNAL) as hq:
        async with busmgr("run", hq.path) as killed:
            for number in range(5):
                await hq.tap(killed, f"AAAAAA0{number}")
            await killed.finish(signal.SIGKILL)
        assert hq.journal()[: len(killed.events)] == killed.events
        hq.sim.remove()
        await broker.start()
        async with broker.listener() as heard:
            for _ in range(2):  # the second has nothing to replay
                async with busmgr("run", hq.path) as run:
                    await heard.until("busmgr/hq/log", **await run.until("reader_online"))
                    await run.finish(signal.SIGTERM)
    assert heard.on("busmgr/hq/log") == hq.journal()
    assert heard.on("busmgr/hq/door1/card") == []


async def test_a_daemon_killed_in_mid_replay_loses_nothing_and_still_sends_taps(
    broker, heard, tmp_path
):
    fill(tmp_path / "events.db", 2000)
    async with controller(tmp_path, broker.port, JOURNAL) as hq:
        async with busmgr("run", hq.path) as killed:
            await until(lambda: len(heard.messages) > 100)
            await killed.finish(signal.SIGKILL)
        hq.sim.present(MifareClassic("1EA68671"))
        async with busmgr("run", hq.path) as run:
            tap = await run.until("card_arrived")
            await heard.until("busmgr/hq/log", id=tap["id"])
    assert once_each(heard.on("busmgr/hq/log")) == hq.journal()
    assert heard.on("busmgr/hq/door1/card") == [tap]


async def test_a_damaged_journal_and_a_full_stdout_stop_no_door(broker, heard, tmp_path):
    (journal := tmp_path / "events.db").write_bytes(junk := b"not a database" * 500)
    async with controller(tmp_path, broker.port, JOURNAL) as hq:
        with Path("/dev/full").open("w") as full:
            async with busmgr("run", hq.path, stdout=full) as run:
                await heard.until_state("busmgr/hq/door1/status", "online")
                hq.sim.present(MifareClassic("1EA68671"))
                await heard.until("busmgr/hq/log", **await heard.until("busmgr/hq/door1/card"))
                status, _, logs = await run.finish(signal.SIGTERM)
    assert "journal failing" in logs and "no longer printed" in logs
    assert (status, journal.read_bytes()) == (0, junk)


async def test_a_disk_that_fills_stops_no_door_and_loses_nothing(broker, heard, tmp_path):
    def limit_files(size):
        ceiling = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.prlimit(run.process.pid, resource.RLIMIT_FSIZE, (size or ceiling, ceiling))

    async with controller(tmp_path, broker.port, JOURNAL) as hq, busmgr("run", hq.path) as run:
        await heard.until_state("busmgr/hq/door1/status", "online")
        limit_files(1)
        assert await hq.tap(run, "1EA68671") == await heard.until("busmgr/hq/door1/card")
        await until_logged(run, "journal failing; events are reported without being stored")
        limit_files(None)
        await until_logged(run, "journal recovered")
        await run.finish(signal.SIGTERM)
    assert hq.journal() == run.events


@pytest.mark.parametrize("tls", ["false", "true"])
async def test_a_broker_that_never_answers_holds_up_neither_polling_nor_a_stop(tmp_path, tls):
    with socket.create_server((HOST, 0)) as mute:
        async with (
            controller(tmp_path, mute.getsockname()[1], f"tls = {tls}") as hq,
            busmgr("run", hq.path) as run,
        ):
            await hq.tap(run, "1EA68671")
            status, _, logs = await run.finish(signal.SIGTERM)
    assert status == 0 and "not yet published" in logs and "Traceback" not in logs


async def test_commands_are_answered_and_retained_or_huge_ones_never_run(broker, heard, tmp_path):
    async def ask(request_id, retain=False, **fields):
        request = json.dumps({"id": request_id, **fields})
        await heard.publish("busmgr/hq/door1/command", request, qos=1, retain=retain)
        return await heard.until("busmgr/hq/door1/reply", id=request_id)

    await heard.publish("busmgr/hq/door1/command", '{"id": 0, "command": "beep"}', 1, retain=True)
    keys = '[keys]\nfactory = "FFFFFFFFFFFF"'
    async with controller(tmp_path, broker.port, keys) as hq, busmgr("run", hq.path) as run:
        await heard.until_state("busmgr/hq/door1/status", "online")
        assert (await heard.until("busmgr/hq/door1/reply", id=0))["error"] == "retained"
        assert (await ask("a", retain=True, command="beep"))["error"] == "retained"
        assert (await ask("b", command="beep", padding="x" * 100_000))["error"] == "too_large"
        await heard.publish("busmgr/hq/door1/command", bytes(2**20), qos=1)
        assert await ask("c", command="led", colour="green") == {"id": "c", "ok": True}
        await hq.tap(run, "1EA68671")
        read = await ask("d", command="read", block=0, key="factory")
    assert (hq.sim.led, hq.sim.beeps, read["data"][:8]) == ("green", 0, "1EA68671")


async def test_discovery_follows_a_reload_and_odd_names_stay_one_level(broker, heard, tmp_path):
    async with (
        controller(tmp_path, broker.port, "home_assistant = true\ncommands = false") as hq,
        busmgr("run", hq.path) as run,
    ):
        scanner = await heard.until("homeassistant/tag/hq/door1/config")
        assert scanner["topic"] == "busmgr/hq/door1/card"
        assert scanner["value_template"] == (
            "{{ '' if value_json.get('already_present') else value_json.uid }}"
        )
        sensor = await heard.until("homeassistant/binary_sensor/hq/door1/config")
        assert sensor["device"]["identifiers"] == scanner["device"]["identifiers"] != []
        await heard.until_state(sensor["state_topic"], sensor["payload_on"])
        await heard.publish("busmgr/hq/door1/command", '{"id": 1, "command": "beep"}', qos=1)

        hq.path.write_text(hq.path.read_text().replace("door1", '"a/+#"'))
        run.process.send_signal(signal.SIGHUP)
        await heard.until_state("busmgr/hq/a%2F%2B%23/status", "online")
        await hq.tap(run, "1EA68671")
        await heard.until("busmgr/hq/a%2F%2B%23/card", reader="a/+#")
        held = await broker.retained()
    assert len(held) == 4 and not any("door1" in topic for topic in held)
    assert (heard.on("busmgr/hq/door1/reply"), hq.sim.beeps) == ([], 0)


async def test_a_log_that_the_acl_refuses_is_kept_until_it_is_allowed(stopped_broker, tmp_path):
    broker = stopped_broker
    (acl := tmp_path / "acl").write_text("topic busmgr/hq/status\ntopic busmgr/hq/+/+\n")
    await broker.start("allow_anonymous true", f"acl_file {acl}")
    async with (
        broker.listener() as heard,
        controller(tmp_path, broker.guarded_port) as hq,
        busmgr("run", hq.path) as run,
    ):
        assert (
            "hq/log: Not auth" in (await until_logged(run, "the broker refused a topic"))["reason"]
        )
        tap = await hq.tap(run, "1EA68671")
        await heard.until("busmgr/hq/door1/card")
        acl.write_text("topic busmgr/hq/#\n")
        broker.process.send_signal(signal.SIGHUP)
        await heard.until("busmgr/hq/log", id=tap["id"])
    assert heard.on("busmgr/hq/log") == run.events


@pytest.fixture
async def guarded(stopped_broker, tmp_path):
    """A broker that wants TLS, a client certificate and a password."""
    authority = certificate(tmp_path / "ca", "authority")
    certificate(tmp_path / "stranger", "authority")
    certificate(tmp_path / "broker", "localhost", authority)
    certificate(tmp_path / "client", "hq", authority)
    tool = installed("mosquitto_passwd")
    subprocess.run([tool, "-b", "-c", tmp_path / "passwords", "hq", PASSWORD], check=True)
    (tmp_path / "password").write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
    (tmp_path / "outdated").write_text(f"{PASSWORD}!")
    await stopped_broker.start(
        f"cafile {tmp_path}/ca.crt",
        f"certfile {tmp_path}/broker.crt",
        f"keyfile {tmp_path}/broker.key",
        "require_certificate true",
        f"password_file {tmp_path}/passwords",
    )
    return stopped_broker


CLIENT_CERTIFICATE = 'cert_file = "client.crt"\nkey_file = "client.key"\n'
CREDENTIALS = (
    f'username = "hq"\npassword_file = "password"\nca_file = "ca.crt"\n{CLIENT_CERTIFICATE}'
)


@pytest.mark.parametrize("source", ['password_file = "password"', 'password_env = "BROKER"'])
async def test_tls_and_a_password(guarded, tmp_path, source):
    keys = CREDENTIALS.replace('password_file = "password"', source)
    async with (
        guarded.listener() as heard,
        controller(tmp_path, guarded.guarded_port, keys, host="localhost") as hq,
        busmgr("run", hq.path, env={**os.environ, "BROKER": PASSWORD}) as run,
    ):
        await heard.until_state("busmgr/hq/status", "online")
        assert await hq.tap(run, "1EA68671") == await heard.until("busmgr/hq/door1/card")
        status, _, logs = await run.finish(signal.SIGTERM)
    assert status == 0 and "correct" not in logs and "broker down" not in logs


@pytest.mark.parametrize(
    ("host", "keys", "reason"),
    [
        ("localhost", CREDENTIALS.replace('"password"', '"outdated"'), "Not authorized"),
        ("localhost", CREDENTIALS.replace("ca.crt", "stranger.crt"), "certificate verify failed"),
        (HOST, CREDENTIALS, "mismatch"),
        ("localhost", CREDENTIALS.replace(CLIENT_CERTIFICATE, ""), "hung up"),
    ],
    ids=["password", "authority", "host name", "no certificate"],
)
async def test_wrong_credentials_are_explained_and_stop_no_polling(
    guarded, tmp_path, host, keys, reason
):
    async with (
        controller(tmp_path, guarded.guarded_port, keys, host=host) as hq,
        busmgr("run", hq.path) as run,
    ):
        complaint = await until_logged(run, "broker down")
        await hq.tap(run, "1EA68671")
        status, _, logs = await run.finish(signal.SIGTERM)
    assert reason in complaint["reason"]
    assert status == 0 and "correct" not in f"{complaint}{logs}" and "Traceback" not in logs
    assert await guarded.retained() == {}
