"""What `busmgr watch` draws, and what a trace adds, on an in-memory line."""

import asyncio
import io
from contextlib import asynccontextmanager

import pytest
import structlog
from rich.console import Console

from busmgr import Manager
from busmgr.cli.shared.trace import explain_frames
from busmgr.cli.watch.board import Board
from busmgr.cli.watch.screen import Screen
from busmgr.sim import MifareClassic, SimLine, SimOsdp, SimRfidM1
from tests.cli.programs import write_site
from tests.readers.osdp.rigs import site
from tests.support import KEY

pytestmark = pytest.mark.looptime


@asynccontextmanager
async def watching(path, line):
    async with Manager.from_file(path, ports={"lobby": line}) as site:
        board = Board(site)

        async def follow():
            async for event in site.events():
                board.note(event)

        task = asyncio.create_task(follow())
        yield board
    await task


def drawn(board, width, height):
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(Screen("site.toml", board))
    return console.file.getvalue().splitlines()


async def test_a_small_terminal_keeps_what_matters(tmp_path):
    line = SimLine(*map(SimRfidM1, range(1, 31)))
    line.readers[24].present(MifareClassic("1EA68671"))
    line.readers[27].power_off()
    async with watching(write_site(tmp_path, "unused", readers=30), line) as board:
        await asyncio.sleep(3)
        for width in 1, 20, 40, 80, 200:
            for height in 1, 3, 8, 16, 50:
                lines = drawn(board, width, height)
                assert len(lines) <= height and max(map(len, lines)) <= width
        text = "\n".join(drawn(board, 40, 16))
    assert "door25  online   1EA68671" in text and "door28  offline" in text
    assert all(notation in text for notation in ("514229873", "1904649758", "166,34417"))
    assert "more: " in text


async def test_names_stay_text_and_a_lost_line_says_why(tmp_path):
    path = write_site(tmp_path, "unused")
    path.write_text(path.read_text().replace("door1", '"[/red] :door:"'))
    (line := SimLine(SimRfidM1(1))).unplug()
    async with watching(path, line) as board:
        await asyncio.sleep(1)
        text = "\n".join(drawn(board, 120, 20))
    assert "[/red] :door:" in text and "line down" in text and "lobby: sim is unplugged" in text


async def test_an_osdp_readers_cards_and_contacts_are_shown_but_no_pin():
    sim = SimOsdp(1)
    keys = {"address": 1, "insecure": True, "keypad": True, "inputs": {"door": 0}}
    async with site(SimLine(sim), gate=keys) as manager:
        board, events = Board(manager), manager.events()
        await asyncio.sleep(1)
        sim.read_card(bytes(range(100)))
        sim.read_wiegand(12, 3456)
        sim.set_input(0, True)
        sim.press("90817#")
        sim.set_tamper(True)
        while not board.row("gate").contacts.get("tamper"):
            board.note(await anext(events))
            text = "\n".join(drawn(board, 120, 30))
            assert "90817" not in text and "keys" not in text
    assert "0606C040  12,3456" in text and "TAMPER, door on, #1 off" in text
    assert "UID 0606C040  facility,number 12,3456  bits 26\n" in text


async def test_a_trace_says_what_each_frame_means(tmp_path):
    (reader := SimRfidM1(1)).present(MifareClassic("1EA68671"))
    path, ports = write_site(tmp_path, "unused"), {"lobby": SimLine(reader)}
    structlog.configure(processors=[log := structlog.testing.LogCapture()])
    explain_frames(site := Manager.from_file(path, ports=ports, trace=True))
    async with site:
        await asyncio.sleep(0.2)
        async with site.readers["door1"].mifare(KEY) as card:
            await card.read(4)
    meanings = {(entry.get("command"), entry.get("meaning")) for entry in log.entries}
    assert ("MF_HLRequest", "ok, 1EA68671") in meanings
    assert {meaning for name, meaning in meanings if name in ("MF_LoadKey", "MF_Read")} == {None}
