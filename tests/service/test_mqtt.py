"""The parts of MQTT that need no broker."""

import asyncio
import json
import re
from contextvars import Context
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from busmgr import LineUp, Manager
from busmgr.service.config import SiteConfig
from busmgr.service.entry import Entry
from busmgr.service.mqtt.commands import MOST_FOR_A_READER, Commands
from busmgr.service.mqtt.outbox import Outbox
from busmgr.service.mqtt.topics import Topics, discovery_id, escape
from busmgr.sim import MifareClassic, SimLine, SimRfidM1

SECRET = "A1B2C3D4E5F6"


@given(st.text("/+#%$\0 2F5é_"))
def test_a_name_is_one_plain_level_that_decodes_to_itself(name):
    assert unquote(escape(name)) == name
    assert not re.search(r"[/+#\0]|^\$", escape(name))


def test_ordinary_names_are_unchanged_and_none_reaches_the_sites_own_topics():
    topics = Topics("$a/b")
    assert topics.of("Café 1$", "card") == "busmgr/%24a%2Fb/Café 1$/card"
    theirs = {topics.of(name, "status") for name in ("log", "status", "", ".")}
    assert not theirs & {topics.log, topics.status}


def test_discovery_ids_are_legal_and_distinct():
    ids = [discovery_id(name) for name in ("a_b", "a b", "a/b", "aéb", "門", "扉")]
    assert ids[0] == "a_b" and len(set(ids)) == len(ids)
    assert all(re.fullmatch(r"[a-zA-Z0-9_-]+", each) for each in ids)


@pytest.mark.looptime
async def test_without_a_journal_losses_are_counted_and_a_failed_batch_is_repeated():
    async def deliver(records):
        batches.append([json.loads(record.json) for record in records])
        if len(batches) in (1, 3):
            raise ConnectionError

    outbox, batches = Outbox(None, capacity=3), []
    for number in range(10):
        outbox.add(Entry(LineUp(line=str(number)), 0))
    for ending in ConnectionError, ConnectionError, TimeoutError:
        with pytest.raises(ending):
            await asyncio.wait_for(outbox.drain(deliver), 5)
    notice, repeated_notice, events, repeated_events = batches
    assert (notice, events) == (repeated_notice, repeated_events)
    assert (notice[0]["event"], notice[0]["count"], outbox.lost) == ("events_lost", 7, 7)
    assert [event["line"] for event in events] == ["7", "8", "9"]


class Desk:
    def __init__(self):
        self.line = SimLine(sim := SimRfidM1(1))
        self.sim, self.replies = sim, []
        config = SiteConfig(
            lines={"a": {"port": "a"}},
            readers={"a/b": {"line": "a", "model": "rfid-m1", "address": 1}},
            keys={"factory": "FFFFFFFFFFFF", "wrong": SECRET},
        )
        self.site = Manager(config, ports={"a": self.line})
        self.commands = Commands(self.site, self._reply)

    def _reply(self, topic, text):
        assert topic == f"busmgr/hq/{self.level}/reply"
        self.replies.append(json.loads(text))

    async def ask(self, *requests, level="a%2Fb", age=0):
        self.level, self.replies = level, []
        for request in requests:
            if isinstance(request, dict):
                request = json.dumps({"id": 7, **request}).encode()
            self.commands.receive(f"busmgr/hq/{level}/command", request, retained=False, age=age)
        await asyncio.sleep(6)
        assert len(self.replies) == len(requests)
        return self.replies[0]


def read(block=4, key="factory", **more):
    return {"command": "read", "block": block, "key": key, **more}


BEEP = {"command": "beep"}
REFUSED = [
    *((raw, "malformed") for raw in (b"", b"\xff", b"[1]", b"[" * 1000, b'{"command": "beep"}')),
    *(({**BEEP, "id": bad}, "malformed") for bad in (True, [1], 1.5, "x" * 129)),
    *(({**BEEP, "duration": bad}, "malformed") for bad in (0, 60, "1", float("nan"))),
    *((read(bad), "malformed") for bad in (-1, 64, 256, True, "4")),
    *((read(trailer), "forbidden") for trailer in (3, 63, 143, 255)),
    ({"command": "write", "block": 4, "data": SECRET}, "malformed"),
    ({"command": ["led"]}, "malformed"),
    ({"command": SECRET}, "malformed"),
    ({"command": "led", "colour": SECRET}, "malformed"),
    ({"command": "led"}, "malformed"),
    ({**BEEP, SECRET: 1}, "malformed"),
    ({**BEEP, "padding": " " * 1024}, "too_large"),
    (read(uid=SECRET), "malformed"),
    (read(key=SECRET), "unknown_key"),
    (read(key="wrong"), "authentication"),
    (read(uid="AAAAAAAA"), "no_card"),
]


@pytest.mark.looptime
async def test_a_bad_command_is_refused_and_no_key_is_repeated():
    desk = Desk()
    desk.sim.present(MifareClassic("1EA68671"))
    async with desk.site:
        await desk.site.lines["a"].wait_until_up()
        with capture_logs() as logs:
            replies = [await desk.ask(request) for request, _ in REFUSED]
        assert [(it["ok"], it["error"]) for it in replies] == [(False, code) for _, code in REFUSED]
        assert [it["id"] for it in replies] == [None] * 9 + [7] * (len(REFUSED) - 9)
        assert SECRET not in f"{replies}{logs}".upper()
        assert (await desk.ask(BEEP, age=3.1))["error"] == "late"
        for level in "nobody", "%61%2Fb":
            assert (await desk.ask(BEEP, level=level))["error"] == "unknown_reader"
        assert desk.sim.beeps == 0
        block = await desk.ask(read(uid="1e:a6:86:71"))
    assert block == {"id": 7, "ok": True, "uid": "1EA68671", "block": 4, "data": "00" * 16}


@pytest.mark.looptime
async def test_commands_run_in_order_are_bounded_and_never_run_late():
    desk = Desk()
    async with desk.site:
        await desk.site.lines["a"].wait_until_up()
        await desk.ask(*({"command": "led", "colour": it} for it in ("green", "off", "red")))
        assert desk.sim.led == "red"
        async with desk.site.readers["a/b"].hold():
            # From a task of its own, or it would count as the holder's.
            await asyncio.create_task(
                desk.ask(*[{"command": "read", "block": 4, "key": "factory"}] * 20),
                context=Context(),
            )
        errors = [reply["error"] for reply in desk.replies]
        assert errors == ["busy"] * (20 - MOST_FOR_A_READER) + ["no_reply"] * MOST_FOR_A_READER
        desk.line.unplug()
        assert (await desk.ask(BEEP))["error"] == "line_down"
    assert desk.sim.beeps == 0
