"""LEDs and outputs that fall back by themselves. Nothing may leave a strike open."""

import asyncio

import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr.sim import SimCr500, SimLine, SimRfidM1, faults
from tests.models import MODELS, each_model, each_of
from tests.sites import config_for
from tests.support import now, rig

pytestmark = pytest.mark.looptime


def has_outputs(variant):
    return variant.sim().handle(busmgr.open_bus("unused")).supports("output")


each_door = each_of(list(filter(has_outputs, MODELS)))


async def states(sim, *pauses):
    seen = []
    for pause in pauses:
        await asyncio.sleep(pause)
        seen.append(sim.port & 1)
    return seen


@each_model
async def test_a_timed_led_returns_once_lit_and_goes_off(variant):
    async with rig(variant.sim()) as r:
        began = now()
        await r.door.led("green", seconds=2)
        assert now() - began < 1.5
        await asyncio.sleep(1.8)
        assert r.sim.led == "green"
        await asyncio.sleep(0.5)
        assert r.sim.led != "green"
    assert len(asyncio.all_tasks()) == 1


@each_door
@pytest.mark.parametrize("on", [True, False])
async def test_a_timed_output_falls_back_to_the_other_state(variant, on):
    async with rig(variant.sim()) as r:
        await r.door.output(0, on, seconds=5)
        assert await states(r.sim, 0, 4.9, 0.3) == [on, on, not on]


@each_door
@pytest.mark.parametrize(
    ("on", "seconds", "expected"),
    [(True, 5, [1, 1, 0]), (True, 1, [0, 0, 0]), (True, None, [1, 1, 1]), (False, None, [0, 0, 0])],
)
async def test_the_newest_call_wins(variant, on, seconds, expected):
    async with rig(variant.sim()) as r:
        await r.door.output(0, True, seconds=5)
        await asyncio.sleep(2)
        await r.door.output(0, on, seconds=seconds)
        assert await states(r.sim, 1.5, 3, 1) == expected


@each_door
@pytest.mark.parametrize("offset", range(-10, 30, 4))
async def test_a_call_made_as_the_timer_ends_wins(variant, offset):
    async with rig(variant.sim()) as r:
        await r.door.output(0, True, seconds=1)
        await asyncio.sleep(1 + offset / 1000)
        await r.door.output(0, True, seconds=2)
        assert await states(r.sim, 1.9, 0.3) == [1, 0]


@each_door
@pytest.mark.parametrize("second_call", [(True, 60), (True, None), (False, None)])
async def test_cancelling_at_any_moment_leaves_no_timed_strike_open(variant, second_call):
    for delay in range(0, 40, 3):
        async with rig(variant.sim()) as r:
            await r.door.output(0, True, seconds=2)
            call = asyncio.create_task(r.door.output(0, *second_call))
            await asyncio.sleep(delay / 1000)
            held_open = not call.cancel() and second_call == (True, None)
            assert await states(r.sim, 61) == [held_open], delay


@each_door
async def test_an_unlock_that_was_obeyed_but_never_confirmed_is_undone(variant):
    async with rig(variant.sim()) as r:
        await r.door.output(0, False)
        loss = r.line.inject(faults.DropReply())
        with pytest.raises(busmgr.ReplyTimeoutError):
            await r.door.output(0, True, seconds=60)
        loss.stop()
        assert await states(r.sim, 3) == [0]


@each_door
@pytest.mark.parametrize("outage", ["silence", "unplugged"])
async def test_a_strike_is_shut_soon_after_its_reader_returns(variant, outage):
    async with rig(variant.sim()) as r:
        await r.door.output(0, True, seconds=1)
        silence = r.line.inject(faults.DropRequest())
        if outage == "unplugged":
            r.line.unplug()
        assert await states(r.sim, 100) == [1]
        silence.stop()
        r.line.plug()
        assert await states(r.sim, 6) == [0]


@each_door
@pytest.mark.parametrize("ending", ["close", "detach", "cancel", "close during the call"])
async def test_letting_go_of_the_reader_shuts_the_strike(variant, ending):
    async def program():
        async with busmgr.open_bus(line, line.baudrate) as bus:
            door = sim.handle(bus)
            await door.led("green", seconds=60)
            calls.append(asyncio.create_task(door.output(0, True, seconds=60)))
            await asyncio.sleep(0.001 if ending == "close during the call" else 1)
            line.inject(faults.DropRequest(), times=1)
            if ending == "detach":
                door.detach()
                assert await states(sim, 1.5) == [0]
            elif ending == "cancel":
                asyncio.current_task().cancel()
                await asyncio.sleep(1)

    line, calls = SimLine(sim := variant.sim()), []
    (outcome,) = await asyncio.gather(program(), return_exceptions=True)
    await asyncio.gather(*calls, return_exceptions=True)
    assert isinstance(outcome, asyncio.CancelledError if ending == "cancel" else type(None))
    assert (await states(sim, 1), sim.led, len(asyncio.all_tasks())) == ([0], "off", 1)


async def test_closing_does_not_wait_long_for_a_dead_reader_and_says_what_is_left():
    with capture_logs() as logs:
        async with rig(SimRfidM1()) as r:
            await r.door.output(0, True, seconds=60)
            r.line.inject(faults.DropRequest())
            began = now()
    assert now() - began < 2
    assert [log["signal"] for log in logs if log["log_level"] == "error"] == ["output 0"]
    with pytest.raises(busmgr.LineDownError):
        await r.door.output(0, True, seconds=1)


@pytest.mark.parametrize(
    "arguments",
    [(0, True, 0), (0, True, -1), (0, True, "5"), (0, True, float("nan")), (99, True), (0, "off")],
)
async def test_a_bad_argument_sends_nothing(arguments):
    async with rig(SimRfidM1()) as r:
        with pytest.raises(ValueError):
            await r.door.output(*arguments)
    assert not r.line.requests


async def test_a_model_says_what_it_lacks():
    async with rig(SimCr500()) as r:
        features = "led", "beep", "mifare", "ultralight", "output", "inputs", "desfire", "laser"
        assert list(filter(r.door.supports, features)) == ["led", "beep", "mifare", "ultralight"]
        for call in r.door.output(0, True), r.door.inputs():
            with pytest.raises(busmgr.UnsupportedError, match="cr500 has no"):
                await call


async def test_named_outputs_give_events_and_removing_a_reader_shuts_its_strike():
    lines = {"a": SimLine(sim := SimRfidM1(1))}
    config = config_for(lines, "", outputs={"strike": 0})
    async with busmgr.Manager.from_dict(config, ports=lines) as site:
        events, door = site.events(), site.readers["a1"]
        await door.output(1, True)
        await door.output(0, True, seconds=1)
        await asyncio.sleep(2)
        await door.output(0, True, seconds=60)
        await site.remove_reader("a1")
        assert sim.port & 3 == 2
    changes = [(e.name, e.active) async for e in events if isinstance(e, busmgr.OutputChanged)]
    assert changes == [("strike", True), ("strike", False)] * 2
