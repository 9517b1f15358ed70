"""The guide's door and till, word for word, put through what they claim to handle."""

import asyncio
import re
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from busmgr.sim import MifareClassic, SimLine, SimOsdp, SimRfidM1, faults
from tests.guarantees.tills import purse
from tests.readers.osdp.rigs import KEY, KEY_HEX

pytestmark = pytest.mark.looptime

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md").read_text() + (ROOT / "docs/library.md").read_text()


def block(heading, language):
    return re.search(rf"{heading}\n.*?```{language}\n(.*?)```", PAGES, re.DOTALL)[1]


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


async def put_the_door_through(sim, set_input, capsys):
    def show_card(uid):
        return sim.tap(MifareClassic(uid))

    async def strike_after(*pauses):
        return [await asyncio.sleep(pause) or bool(sim.outputs[0]) for pause in pauses]

    await show_card("2B3C4D5E")
    assert await strike_after(1) == [False]
    await show_card("1EA68671")
    assert await strike_after(0.3, 4, 1.5) == [True, True, False]
    set_input(2, True)
    assert await strike_after(0.3) == [True]
    set_input(1, True)
    set_input(2, False)
    assert await strike_after(20) == [False]
    set_input(1, False)
    await asyncio.sleep(20)
    assert capsys.readouterr().out == ""
    set_input(1, True)
    await asyncio.sleep(31)
    assert capsys.readouterr().out == "front-door is held open\n"
    await show_card("1EA68671")
    assert await strike_after(0.3) == [True]


async def test_the_readmes_door(running):
    async with running("A door:", SimLine(sim := SimRfidM1(1))):
        await sim.tap(MifareClassic("1EA68671"), 1)
        assert (sim.outputs[0], sim.led) == (True, "green")
        await asyncio.sleep(5)
        assert (sim.outputs[0], sim.led) == (False, "off")


async def test_the_door(running, capsys):
    sim = SimRfidM1(1)
    sim.present(MifareClassic("1EA68671"))
    async with running("A door", SimLine(sim)):
        assert not sim.outputs[0]
        sim.remove()
        await asyncio.sleep(1)
        await put_the_door_through(sim, sim.inputs.__setitem__, capsys)
    assert not sim.outputs[0]


async def test_the_door_on_osdp(running, capsys, tmp_path):
    (tmp_path / "door.key").touch(0o600)
    (tmp_path / "door.key").write_text(KEY_HEX)
    config = block("A door", "toml").replace('"rfid-m1"', '"osdp"\nkey_file = "door.key"')
    (tmp_path / "door.toml").write_text(config)
    async with running("A door", SimLine(sim := SimOsdp(1, key=KEY))):
        await put_the_door_through(sim, sim.set_input, capsys)
    await asyncio.sleep(5)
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
