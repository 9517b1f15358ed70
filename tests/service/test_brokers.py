"""A daemon in this process, and brokers with limits, rules and older versions.

Mosquitto is real. What it cannot be made to do is done by a relay in front of it.
"""

import asyncio
import json
import re
import signal
import ssl
import subprocess
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from busmgr import ConfigError, LineDown
from busmgr.service.config import load_config
from busmgr.service.tasks import cancel_all
from busmgr.sim import MifareClassic, SimRfidM1
from tests.servers import HOST, Mosquitto, installed
from tests.service.daemons import running, write_door
from tests.service.journals import fill
from tests.support import until

PUBLISH, PUBACK = 3, 4
COMMAND, REPLY, CARD = (f"busmgr/hq/door/{leaf}" for leaf in ("command", "reply", "card"))
LOG, STATUS = "busmgr/hq/log", "busmgr/hq/status"
CONTACTS = "inputs = { exit = 2 }\noutputs = { strike = 0, siren = 1 }"
DRIVE = 'drive_outputs = { door = ["strike"] }\n'
JOURNAL = '[journal]\npath = "events.db"\n'
OPEN = {"command": "output", "output": "strike", "on": True}


@pytest.fixture
async def broker(tmp_path):
    async with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
async def heard(broker):
    await broker.start()
    async with broker.listener() as listener:
        yield listener


@pytest.fixture
def logs():
    with capture_logs() as records:
        yield records


async def logged(logs, event):
    await until(lambda: any(it["event"] == event for it in logs))
    return next(it for it in logs if it["event"] == event)


def site(folder, port, more="", reader_keys="", host=HOST):
    tables = f'[mqtt]\nhost = "{host}"\nport = {port}\nsite = "hq"\n{more}'
    return running(write_door(folder, reader_keys, tables), SimRfidM1(1))


async def tap(daemon, uid="1EA68671"):
    await until(lambda: daemon.door.counters.exchanges > 10)
    daemon.sim.present(MifareClassic(uid))
    return await daemon.until("card_arrived", uid=uid)


async def ask(heard, request_id, request, retain=False):
    await heard.publish(COMMAND, json.dumps({"id": request_id, **request}), 1, retain)
    return await heard.until(REPLY, id=request_id)


class Relay:
    """Passes packets to a broker and back, and counts the publications that await a receipt."""

    def __init__(self, port, only_v3):
        self.client, self.in_flight, self.most_in_flight = None, 0, 0
        self.port, self.only_v3, self.tasks = port, only_v3, []

    async def serve(self, reader, writer):
        self.tasks.append(asyncio.current_task())
        with suppress(OSError, EOFError, asyncio.CancelledError):
            first = await self.packet(reader)
            if self.only_v3 and b"MQTT\x04" not in first:
                writer.write(bytes.fromhex("20 02 00 01"))
            else:
                self.client = writer
                await self.connect(first, reader, writer)
        writer.close()

    async def connect(self, first, reader, writer):
        from_broker, to_broker = await asyncio.open_connection(HOST, self.port)
        to_broker.write(first)
        back = asyncio.create_task(self.copy(from_broker, writer, lambda it: -(it >> 4 == PUBACK)))
        try:
            await self.copy(reader, to_broker, lambda it: it >> 4 == PUBLISH and it & 6 == 2)
        finally:
            to_broker.close()
            await cancel_all([back])

    async def copy(self, reader, writer, change):
        while True:
            packet = await self.packet(reader)
            self.in_flight += change(packet[0])
            self.most_in_flight = max(self.most_in_flight, self.in_flight)
            writer.write(packet)

    async def packet(self, reader):
        head = await reader.readexactly(2)
        while head[-1] & 0x80:
            head += await reader.readexactly(1)
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
        return head + await reader.readexactly(size)


@asynccontextmanager
async def relayed(port, only_v3=False):
    relay = Relay(port, only_v3)
    async with await asyncio.start_server(relay.serve, HOST, 0) as server:
        try:
            yield relay, server.sockets[0].getsockname()[1]
        finally:
            await cancel_all(relay.tasks)


async def test_receive_maximum_is_obeyed(broker, tmp_path):
    fill(tmp_path / "events.db", 60)
    await broker.start("allow_anonymous true", "max_inflight_messages 1")
    async with (
        broker.listener() as heard,
        relayed(broker.guarded_port) as (relay, port),
        site(tmp_path, port, JOURNAL) as daemon,
    ):
        await heard.until(LOG, id=(await tap(daemon)).id)
    assert relay.most_in_flight == 1


async def test_a_disconnects_reason_is_logged_and_the_client_id_is_used(
    broker, heard, tmp_path, logs
):
    async with relayed(broker.port) as (relay, port), site(tmp_path, port, 'client_id = "gate-7"'):
        await heard.until_state(STATUS, "online")
        relay.client.write(bytes.fromhex("E0 02 8E 00"))
        down = await logged(logs, "broker down")
    assert down["reason"] == "the broker disconnected: Session taken over"
    assert "client_id" in down["cure"]
    assert (await logged(logs, "broker up"))["client_id"] == "gate-7"


async def test_a_broker_that_names_the_client_id_lets_only_that_one_publish(broker, tmp_path):
    (acl := tmp_path / "acl").write_text("pattern busmgr/%c/#\n")
    await broker.start("allow_anonymous true", f"acl_file {acl}")
    async with broker.listener() as heard, site(tmp_path, broker.guarded_port, 'client_id = "hq"'):
        await heard.until_state(STATUS, "online")


async def test_a_tap_that_is_too_large_is_logged_and_waits_for_a_larger_limit(
    broker, tmp_path, logs
):
    await broker.start("allow_anonymous true", "max_packet_size 150")
    async with site(tmp_path, broker.guarded_port, f"home_assistant = true\n{JOURNAL}") as daemon:
        async with broker.listener() as heard:
            await heard.until_state(STATUS, "online")
            event = await tap(daemon)
            await until(lambda: any(CARD in it.get("reason", "") for it in logs))
        refused = {it["reason"].partition(":")[0] for it in logs if "150 bytes" in str(it)}
        assert refused >= {LOG, CARD, "homeassistant/tag/hq/door/config"}
        assert [it["event"] for it in logs if "broker " in it["event"][:7]] == ["broker up"]
    broker.kill()
    await broker.start()
    async with broker.listener() as heard, site(tmp_path, broker.port, JOURNAL):
        await heard.until(LOG, id=event.id)


async def test_another_event_that_is_too_large_keeps_no_tap_waiting(broker, tmp_path):
    await broker.start("allow_anonymous true", "max_packet_size 400")
    async with broker.listener() as heard, site(tmp_path, broker.guarded_port) as daemon:
        daemon.site._feed.publish(long := LineDown(line="other", reason="x" * 400))
        await heard.until(LOG, id=(await tap(daemon)).id)
    assert await heard.until(LOG, id=long.id, event="events_lost", count=1)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_taps_that_the_acl_drops_are_reported(broker, tmp_path, logs, protocol):
    (acl := tmp_path / "acl").write_text("topic deny busmgr/hq/+/card\ntopic busmgr/#\n")
    await broker.start("allow_anonymous true", f"acl_file {acl}")
    async with (
        broker.listener() as heard,
        site(tmp_path, broker.guarded_port, f'protocol = "{protocol}"') as daemon,
    ):
        await heard.until_state(STATUS, "online")
        await ask(heard, 1, {"command": "beep"})
        await tap(daemon)
        await logged(logs, "the broker may have refused a topic")
    assert [it["reason"].partition(":")[0] for it in logs if "refused" in it["event"]] == [CARD]


async def test_a_broker_with_only_3_1_1_gets_taps_and_runs_no_retained_command(
    broker, heard, tmp_path, logs
):
    await heard.publish(COMMAND, json.dumps({"id": "old", **OPEN}), 1, retain=True)
    async with (
        relayed(broker.port, only_v3=True) as (_, port),
        site(tmp_path, port, DRIVE, CONTACTS) as daemon,
    ):
        await heard.until_state(STATUS, "online")
        assert (await heard.until(REPLY, id="old"))["error"] == "retained"
        assert (await ask(heard, "replayed", OPEN, retain=True))["error"] == "retained"
        assert not daemon.sim.outputs[0]
        assert (await ask(heard, "live", OPEN))["ok"] and daemon.sim.outputs[0]
        event = await tap(daemon)
        assert await heard.until(CARD) == await heard.until(LOG, id=event.id)
        await until(lambda: not daemon.daemon.bridge.outbox)
    assert [reply["id"] for reply in heard.on(REPLY)] == ["old", "replayed", "live"]
    assert await logged(logs, "the broker has only MQTT 3.1.1")
    assert (await broker.retained())[STATUS] == "offline"


async def test_a_config_that_insists_on_5_does_not_fall_back(broker, heard, tmp_path, logs):
    async with (
        relayed(broker.port, only_v3=True) as (_, port),
        site(tmp_path, port, "protocol = 5"),
    ):
        down = await logged(logs, "broker down")
    assert down["reason"] == "the broker does not speak MQTT 5" and heard.messages == []


async def test_a_log_that_3_1_1_acknowledges_and_drops_is_kept(broker, tmp_path, logs, monkeypatch):
    monkeypatch.setattr("busmgr.service.mqtt.log_topic._ECHO_PATIENCE", 0.3)
    monkeypatch.setattr("busmgr.service.mqtt.log_topic._RETRY_REFUSED", 0.1)
    (acl := tmp_path / "acl").write_text(f"topic deny {LOG}\ntopic busmgr/#\n")
    await broker.start("allow_anonymous true", f"acl_file {acl}")
    async with (
        broker.listener() as heard,
        site(tmp_path, broker.guarded_port, f'protocol = "3.1.1"\n{JOURNAL}') as daemon,
    ):
        event = await tap(daemon)
        assert LOG in (await logged(logs, "the broker refused a topic"))["reason"]
        acl.write_text("topic busmgr/#\n")
        broker.process.send_signal(signal.SIGHUP)
        await heard.until(LOG, id=event.id)
    assert heard.on(LOG)[0]["event"] == "line_up"


async def test_only_listed_outputs_are_driven_and_a_reload_takes_that_away(broker, heard, tmp_path):
    async with site(tmp_path, broker.port, DRIVE, CONTACTS) as daemon:
        await heard.until_state(STATUS, "online")
        for number, output in enumerate(["siren", 1, 5, "nothing"]):
            assert (await ask(heard, number, OPEN | {"output": output}))["error"] == "forbidden"
        assert (await ask(heard, "kept", OPEN, retain=True))["error"] == "retained"
        assert not any(daemon.sim.outputs)
        assert (await ask(heard, "timed", OPEN | {"seconds": 0.2}))["ok"]
        await heard.until_state("busmgr/hq/door/output/strike", "off")
        await daemon.reload(DRIVE, "")
        assert (await ask(heard, "revoked", OPEN))["error"] == "forbidden"
    changes = [it["active"] for it in heard.on(LOG) if it["event"] == "output_changed"]
    assert changes == [True, False] and not any(daemon.sim.outputs)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        (DRIVE.replace("door", "dor"), "drive_outputs.dor: .* did you mean 'door'"),
        (DRIVE.replace("strike", "strik"), "did you mean 'strike'"),
        (f"{DRIVE}commands = false", "commands is false"),
        ('protocol = "4"', "mqtt.protocol: must be 'auto', '5' or '3.1.1'"),
        (f'[control]\nsocket = "/{"x" * 107}"', "control.socket: .* at most 107 bytes"),
    ],
)
def test_a_mistake_in_these_keys_is_named(tmp_path, keys, problem):
    with pytest.raises(ConfigError, match=problem):
        load_config(write_door(tmp_path, CONTACTS, f'[mqtt]\nhost = "{HOST}"\nsite = "hq"\n{keys}'))


async def test_contacts_are_retained_announced_and_withdrawn(broker, heard, tmp_path):
    await heard.publish(
        "busmgr/hq/door/output/siren", "on", 1, retain=True
    )  # by a run that crashed
    async with site(tmp_path, broker.port, f"{DRIVE}home_assistant = true", CONTACTS) as daemon:
        await heard.until_state("busmgr/hq/door/input/exit", "off")
        held = await broker.retained()
        found = [(topic, json.loads(held[topic])) for topic in held if "homeassistant" in topic]
        entities = {it["name"]: it | {"as": at.split("/")[1]} for at, it in found if "name" in it}
        kinds = {name: entity["as"] for name, entity in entities.items()}
        assert kinds == {"exit": "binary_sensor", "siren": "binary_sensor", "strike": "switch"}
        assert entities["siren"]["state_topic"] not in held

        daemon.sim.inputs[2] = True
        await heard.until_state(entities["exit"]["state_topic"], entities["exit"]["payload_on"])
        switch = entities["strike"]
        await heard.publish(switch["command_topic"], switch["payload_on"])
        await heard.until_state(switch["state_topic"], switch["state_on"])
        assert daemon.sim.outputs[0]

        await daemon.reload("exit", "leave")
        await heard.until_state("busmgr/hq/door/input/leave", "on")
        await heard.until_state(entities["exit"]["state_topic"], "")
        assert not any("exit" in topic for topic in await broker.retained())


async def test_a_resting_card_is_marked_and_a_strangers_tap_is_never_repeated(
    broker, heard, tmp_path, logs
):
    await heard.publish(CARD, '{"uid": "AAAAAAAA"}', 1, retain=True)
    async with site(tmp_path, broker.port) as daemon:
        daemon.sim.present(MifareClassic("1EA68671"))
        assert (await heard.until(CARD, uid="1EA68671"))["already_present"] is True
        assert (await heard.until(LOG, event="card_arrived"))["already_present"] is True
        assert (await logged(logs, "another client has left a retained tap"))["topic"] == CARD
    assert "AAAAAAAA" not in f"{heard.on(LOG)}{daemon.events}"


async def test_a_flood_of_replies_cannot_stand_in_for_a_receipt(broker, heard, tmp_path):
    async with site(tmp_path, broker.port) as daemon:
        await heard.until_state(STATUS, "online")
        link = daemon.daemon.bridge._link
        broker.process.send_signal(signal.SIGSTOP)
        delivering = asyncio.create_task(link.deliver([(LOG, "{}")]))
        await asyncio.sleep(0)
        link._client._last_mid -= 1  # as after 65,534 replies
        link.send(REPLY, "{}")
        await asyncio.sleep(0.05)
        assert not delivering.done()
        broker.process.send_signal(signal.SIGCONT)
        assert await delivering == [None]


@pytest.mark.parametrize("authority", ["documented", "with no key usage"])
async def test_certificates_under_the_checks_of_python_3_13(
    broker, tmp_path, logs, monkeypatch, authority
):
    def strict(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    page = (Path(__file__).parents[2] / "docs/mqtt.md").read_text(encoding="utf-8")
    recipe = re.search(r"```sh\n(openssl.*?)```", page, re.DOTALL)[1]
    if authority != "documented":
        recipe = re.sub(r"-addext keyUsage\S+", "", recipe)
    installed("openssl")
    script = recipe.replace("broker.example", "localhost")
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    files = f"certfile {tmp_path}/broker.crt", f"keyfile {tmp_path}/broker.key"
    await broker.start("allow_anonymous true", f"cafile {tmp_path}/ca.crt", *files)
    async with site(tmp_path, broker.guarded_port, 'ca_file = "ca.crt"', host="localhost"):
        if authority == "documented":
            assert await logged(logs, "broker up")
        else:
            down = await logged(logs, "broker down")
            assert "key usage" in down["reason"] and "keyCertSign" in down["cure"]
