import asyncio
import dataclasses
import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest

import busmgr
from busmgr import CardArrived, CardLeft, EventsLost, LineDown, LineUp, ReaderOffline, Uid
from busmgr.service.feed import Feed

STAMP = {"id": "x", "time": datetime(2026, 1, 1, 8, 0, 0, 123000, UTC)}


def test_an_arrival_as_json():
    event = CardArrived(**STAMP, line="lobby", reader="front-door", uid=Uid("1ea68671"))
    assert event.to_json() == (
        '{"id": "x", "time": "2026-01-01T08:00:00.123Z", "event": "card_arrived", '
        '"line": "lobby", "reader": "front-door", "uid": "1EA68671"}'
    )


@pytest.mark.parametrize(
    ("kind", "name", "given"),
    [
        (CardLeft, "card_left", {"line": "a", "reader": "b", "uid": "88041122", "partial": True}),
        (ReaderOffline, "reader_offline", {"line": 'Café "1"', "reader": "b"}),
        (LineUp, "line_up", {"line": "a"}),
        (LineDown, "line_down", {"line": "a", "reason": "unplugged"}),
        (EventsLost, "events_lost", {"count": 3}),
    ],
)
def test_json_has_only_the_fields_that_apply(kind, name, given):
    record = json.loads(kind(**STAMP, **given).to_json())
    assert record == {"id": "x", "time": "2026-01-01T08:00:00.123Z", "event": name, **given}


def test_events_are_frozen_and_unique():
    first, second = LineUp(line="a"), LineUp(line="a")
    assert first.id != second.id
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.line = "b"


def test_every_public_name_loads_and_brings_nothing_optional():
    code = "import sys; from busmgr import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "busmgr.service.manager" in loaded
    assert not {"busmgr.cli", "busmgr.sim", "typer", "aiomqtt", "prometheus_client"} & {*loaded}
    assert not hasattr(busmgr, "Feed")


def publish(feed, numbers):
    for number in numbers:
        feed.publish(LineUp(line=str(number)))


async def test_only_the_first_subscription_gets_the_past():
    feed = Feed()
    publish(feed, [1])
    first, second = feed.subscribe(), feed.subscribe()
    publish(feed, [2])
    feed.close()
    assert [event.line async for event in first] == ["1", "2"]
    assert [event.line async for event in second] == ["2"]


async def test_a_slow_consumer_is_told_what_it_lost_and_a_quick_one_loses_nothing():
    feed = Feed(capacity=10)
    slow, quick = feed.subscribe(), feed.subscribe()
    for number in range(100):
        publish(feed, [number])
        assert (await anext(quick)).line == str(number)
    feed.close()
    notice, *rest = [event async for event in slow]
    assert [int(event.line) for event in rest] == list(range(notice.count, 100))
    assert 0 < len(rest) <= 10


@pytest.mark.looptime
async def test_a_timeout_does_not_end_a_subscription():
    feed = Feed()
    events = feed.subscribe()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(anext(events), 1)
    publish(feed, [1])
    assert (await anext(events)).line == "1"
