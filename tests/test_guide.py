"""The guide's door and till, word for word, put through what they claim to handle."""

import asyncio
import re
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from tests.guarantees.tills import purse

pytestmark = pytest.mark.looptime

GUIDE = (Path(__file__).parents[1] / "docs/library.md").read_text()


def block(heading, language):
    return re.search(rf"## {heading}\n.*?```{language}\n(.*?)```", GUIDE, re.DOTALL)[1]


@pytest.fixture
def running(monkeypatch, tmp_path):
    @asynccontextmanager
    async def run(heading, line):
        monkeypatch.setattr("busmgr.bus.bus.connector_for", lambda *_, **__: line)
        program = {}
        exec(block(heading, "python").replace("asyncio.run(main())", ""), program)
        task = asyncio.create_task(program["main"]())
        await asyncio.sleep(2)
        yield
        assert task.cancel()
        await asyncio.wait([task])

    monkeypatch.chdir(tmp_path)
    (tmp_path / "door.toml").write_text(block("A door", "toml"))
    return run


@pytest.mark.parametrize("heading", ["A door", "A till"])
async def test_each_fits_one_screen(heading):
    assert len(block(heading, "python").splitlines()) <= 35


async def put_the_door_through(sim, show_card, capsys):
    async def strike_after(*pauses):
        return [await asyncio.sleep(pause) or bool(sim.outputs[0]) for pause in pauses]

    await show_card("2B3C4D5E")
    assert await strike_after(1) == [False]
    await show_card("1EA68671")
    assert await strike_after(0.3, 4, 1.5) == [True, True, False]
    sim.inputs[2] = True
    assert await strike_after(0.3) == [True]
    sim.inputs[1:3] = True, False
    assert await strike_after(20) == [False]
    sim.inputs[1] = False
    await asyncio.sleep(20)
    assert capsys.readouterr().out == ""
    sim.inputs[1] = True
    await asyncio.sleep(31)
    assert capsys.readouterr().out == "front-door is held open\n"
    await show_card("1EA68671")
    assert await strike_after(0.3) == [True]


async def test_the_door(running, capsys):
    sim = SimRfidM1(1)
    sim.present(MifareClassic("1EA68671"))
    async with running("A door", SimLine(sim)):
        assert not sim.outputs[0]
        sim.remove()
        await asyncio.sleep(1)
        await put_the_door_through(sim, lambda uid: sim.tap(MifareClassic(uid)), capsys)
    assert not sim.outputs[0]


@pytest.mark.parametrize(
    ("pulled_at", "settled"), [("MF_Transfer", "paid already"), ("MF_Value", "paid, 40 left")]
)
async def test_the_till(running, capsys, pulled_at, settled):
    line, card = SimLine(sim := SimRfidM1(1)), purse()
    async with running("A till", line):
        for tap in range(5):
            if tap == 1:
                line.inject(faults.PullCard(), command=pulled_at, times=1)
            await sim.tap(card, 2)
            await asyncio.sleep(2)
    said = ["paid, 70 left", "tap again", settled, "paid, 10 left", "not paid: only 10 left"]
    assert capsys.readouterr().out.splitlines() == [f"1EA68671 {each}" for each in said]
    assert card.value(5) == 10
