import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass

import anyio
import pytest
from structlog.testing import capture_logs

from busmgr import CardArrived, Key, Manager, NoCardError, ReaderError
from busmgr.service.config import SiteConfig
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from tests.models import each_variant
from tests.sites import config_for
from tests.support import KEY, now

pytestmark = pytest.mark.looptime

UID = "1EA68671"


def manager_for(lines, **reader_keys):
    """Its readers are a1, a2, b1."""
    config = config_for(lines, "", **reader_keys) | {"keys": {"factory": "FFFFFFFFFFFF"}}
    return Manager(SiteConfig.model_validate(config), ports=lines)


def line_of(count):
    return SimLine(*(SimRfidM1(address) for address in range(1, count + 1)))


@dataclass
class Watched:
    manager: Manager
    events: list

    async def after(self, seconds):
        """The events since the last call, in short."""
        await asyncio.sleep(seconds)
        seen, self.events[:] = self.events[:], []
        return [f"{event.kind} {getattr(event, 'reader', event.line)}" for event in seen]


@asynccontextmanager
async def watched(reader_keys=None, **lines):
    async def collect():
        async for event in site.manager.events():
            site.events.append(event)

    site = Watched(manager_for(lines, **reader_keys or {}), [])
    async with site.manager:
        collecting = asyncio.create_task(collect())
        yield site
    await collecting


def time_polls(reader):
    """The times at which polls begin from now on."""
    times, poll = [], reader.poll

    def timed():
        times.append(now())
        return poll()

    reader.poll = timed
    return times


@each_variant
async def test_a_resting_card_arrives_once_and_leaves_once(variant):
    line = SimLine(sim := variant.sim())
    async with watched(a=line) as site:
        assert await site.after(3) == ["line_up a", "reader_online a1"]
        await sim.tap(MifareClassic("04112233445566"), 5)
        arrival = site.events[0]
        assert await site.after(2) == ["card_arrived a1", "card_left a1"]
    expected = ("04112233445566", False) if variant.reads_long_uids else ("88041122", True)
    assert (arrival.line, str(arrival.uid), arrival.partial) == ("a", *expected)


async def test_lost_replies_cause_no_events():
    line = line_of(8)
    line.inject(faults.DropReply(), chance=0.05)
    async with watched(a=line) as site:
        await site.after(1)
        for number, sim in enumerate(line.readers, 1):
            await sim.tap(MifareClassic(UID), 1)
            assert await site.after(1) == [f"card_arrived a{number}", f"card_left a{number}"]
        assert site.manager.lines["a"].counters.timeouts > 20


@pytest.mark.parametrize(("keys", "interval"), [({}, 0.05), ({"poll_interval": 0.25}, 0.25)])
async def test_polls_are_timed_from_start_to_start(keys, interval):
    async with watched(keys, a=line_of(2)) as site:
        times = time_polls(site.manager.readers["a1"])
        await site.after(10 * interval - 0.001)
    assert [time - times[0] for time in times] == pytest.approx([n * interval for n in range(10)])


async def test_a_full_line_is_never_idle():
    async with watched(a=line_of(32)) as site:
        await site.after(2)
        assert site.manager.lines["a"].counters.busy_seconds == pytest.approx(2, abs=0.01)


async def test_a_dead_reader_is_tried_ever_less_often_and_its_card_is_not_announced_again():
    line = line_of(1)
    line.readers[0].present(MifareClassic(UID))
    async with watched(a=line) as site:
        await site.after(1)
        line.readers[0].power_off()
        times = time_polls(site.manager.readers["a1"])
        assert await site.after(60) == ["reader_offline a1"]
        assert times[-1] - times[-2] == pytest.approx(5)
        line.readers[0].power_on()
        assert await site.after(5.5) == ["reader_online a1"]


async def test_a_command_that_finds_a_dead_reader_alive_ends_the_back_off():
    line = line_of(1)
    line.readers[0].power_off()
    async with watched(a=line) as site:
        assert await site.after(30) == ["line_up a", "reader_offline a1"]
        line.readers[0].power_on()
        line.readers[0].present(MifareClassic(UID))
        await site.manager.readers["a1"].led("green")
        assert await site.after(0.1) == ["reader_online a1", "card_arrived a1"]


async def test_a_lost_line_is_one_event_and_its_neighbour_carries_on():
    lost, other = line_of(3), line_of(1)
    lost.readers[0].present(MifareClassic(UID))
    async with watched(a=lost, b=other) as site:
        await site.after(1)
        lost.unplug()
        times = time_polls(site.manager.readers["a1"])
        await other.readers[0].tap(MifareClassic(UID))
        assert "disconnected" in site.events[0].reason
        assert await site.after(20) == ["line_down a", "card_arrived b1", "card_left b1"]
        assert times == []
        lost.plug()
        assert await site.after(5) == ["line_up a"]
        lost.readers[0].remove()
        assert await site.after(1) == ["card_left a1"]


async def test_a_command_sent_on_entering_waits_for_the_first_attempt_to_open():
    working, unplugged = line_of(1), line_of(1)
    unplugged.unplug()
    async with manager_for({"a": working, "b": unplugged}) as site:
        calls = [site.readers[name].led("green") for name in ("a1", "b1")]
        _, failure = await asyncio.gather(*calls, return_exceptions=True)
    assert working.readers[0].led == "green"
    assert "unplugged" in str(failure)


async def test_a_port_that_is_missing_at_first_is_waited_for():
    line = line_of(1)
    line.unplug()
    async with watched(a=line) as site:
        assert await site.after(30) == ["line_down a"]
        line.plug()
        assert await site.after(5) == ["line_up a", "reader_online a1"]


@pytest.mark.parametrize("error", [ReaderError("bad CRC"), ZeroDivisionError()])
async def test_a_failing_poll_is_logged_once_and_says_nothing_of_the_card(error):
    async def broken():
        raise error

    line = line_of(1)
    line.readers[0].present(MifareClassic(UID))
    async with watched({"poll_interval": 0}, a=line) as site:
        await site.after(0.2)
        with capture_logs() as logs:
            site.manager.readers["a1"].poll = broken
            assert await site.after(0.2) == []
        assert [log["reader"] for log in logs] == ["a1"]
        assert now() - site.manager._polled["a"].last_progress < 0.01
        del site.manager.readers["a1"].poll
        line.readers[0].remove()
        assert await site.after(0.2) == ["card_left a1"]


async def test_a_session_on_arrival_does_not_disturb_presence():
    line, card, kinds = line_of(2), MifareClassic(UID), []
    card.set_value(5, 100)
    line.readers[1].present(card)
    async with manager_for({"a": line}) as site:
        assert site.keys == {"factory": Key("FFFFFFFFFFFF")}
        await asyncio.sleep(1)  # the first subscription gets the past
        with anyio.move_on_after(5):
            async for event in site.events():
                kinds.append(event.kind)
                if isinstance(event, CardArrived):
                    async with site.readers[event.reader].mifare(KEY, uid=event.uid) as session:
                        await session.decrement(5, 30)
    assert kinds == ["line_up", "reader_online", "reader_online", "card_arrived"]
    assert card.value(5) == 70


async def test_the_blocks_own_error_comes_out_as_it_is_and_nothing_is_left_running():
    line, before = line_of(4), asyncio.all_tasks()
    with pytest.raises(NoCardError):
        async with manager_for({"a": line}) as site:
            await site.lines["a"].wait_until_up()
            async with site.readers["a1"].mifare(KEY):
                pass
    assert asyncio.all_tasks() == before
    assert "line_down" not in [event.kind async for event in site.events()]
    with pytest.raises(RuntimeError, match="only once"):
        await site.__aenter__()


@pytest.mark.parametrize("scope", [anyio.fail_after, asyncio.timeout])
async def test_cancelling_the_block_frees_the_port(scope):
    line = line_of(4)
    with pytest.raises(TimeoutError):
        async with entered(scope(0.5)), manager_for({"a": line}):
            await asyncio.sleep(10)
    async with watched(a=line) as site:
        assert (await site.after(0.001))[0] == "line_up a"


@asynccontextmanager
async def entered(manager):
    if hasattr(manager, "__aenter__"):
        async with manager:
            yield
    else:
        with manager:
            yield


async def test_one_line_can_be_stopped_alone():
    stopped, other = line_of(1), line_of(1)
    async with watched(a=stopped, b=other) as site:
        await site.after(1)
        await site.manager._polled["a"].stop()
        for line in stopped, other:
            line.readers[0].present(MifareClassic(UID))
        assert await site.after(1) == ["card_arrived b1"]


async def test_a_stand_in_for_an_unknown_line_is_refused():
    with pytest.raises(ValueError, match="'lobyy', but the lines are lobby"):
        Manager(SiteConfig(lines={"lobby": {"port": "a"}}), ports={"lobyy": line_of(1)})
