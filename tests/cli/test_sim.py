import asyncio
import os
import signal
import socket

import pytest

from busmgr.cli.simulator.console import Console
from busmgr.cli.simulator.site import _may_link
from busmgr.service.config.reader import ReaderConfig
from busmgr.sim import MifareClassic, SimLine, SimOsdp, SimRfidM1, Ultralight
from tests.cards.dumps import flipper_tag, locker, mct
from tests.cli.programs import busmgr, write_site
from tests.models import each_model
from tests.readers.osdp import rigs as osdp
from tests.support import rig


async def ready_config(sim):
    while not (line := await sim.line()).startswith("Ready for: busmgr run "):
        pass
    return line.split()[-1]


async def test_run_works_against_it_with_the_same_config(tmp_path):
    path = write_site(tmp_path, port := tmp_path / "lobby", readers=2)
    async with busmgr("sim", path) as sim:
        assert await ready_config(sim) == str(path)
        async with busmgr("run", path) as run:
            assert await sim.tell("hold door2 89:d4:1b:81") == "89D41B81 is at door2"
            await run.until("card_arrived", reader="door2", uid="89D41B81")
            await sim.tell("remove door2")
            await run.until("card_left", reader="door2")
            await sim.tell("off door1")
            await run.until("reader_offline", reader="door1")
            await sim.tell("on door1")
            await run.until("reader_online", reader="door1")
        sim.process.stdin.write(b"quit\n")
        assert await sim.finish() == (0, "", "")
    assert not os.path.lexists(port)


async def test_ports_that_it_cannot_have_are_replaced_in_a_ready_config(tmp_path):
    (precious := tmp_path / "precious").write_text("data")
    path = write_site(tmp_path, precious, line_keys='parity = "even"')
    with socket.create_server(("127.0.0.1", 0)) as taken:
        gateway = f'[lines.yard]\nport = "socket://127.0.0.1:{taken.getsockname()[1]}"\n'
        gate = '[readers."Main gate"]\nline = "yard"\nmodel = "rfid-m1"\n'
        path.write_text(path.read_text() + gateway + gate)
        async with busmgr("sim", path) as sim:
            sim.process.stdin.close()  # it goes on serving
            async with busmgr("run", ready := await ready_config(sim)) as run:
                online = {(await run.until("reader_online"))["reader"] for _ in range(2)}
            assert await sim.finish(signal.SIGINT) == (0, "", "")
    assert online == {"door1", "Main gate"}
    assert precious.read_text() == "data"
    assert not os.path.lexists(ready)


@pytest.mark.parametrize(
    ("target", "allowed"), [("/dev/pts/99999", True), ("/dev/ttyUSB99", False), (".", False)]
)
def test_only_a_stale_link_to_a_pseudo_terminal_is_replaced(tmp_path, target, allowed):
    (link := tmp_path / "port").symlink_to(target)
    assert _may_link(str(link)) is allowed


def test_nothing_is_linked_among_the_devices():
    assert not _may_link("/dev/ttyUSB99")
    assert not _may_link("/dev/serial/by-id/usb-adapter")


@pytest.fixture
def door():
    return SimRfidM1(1)


@pytest.fixture
def console(door):
    return Console({"Front door": door, "lift": SimRfidM1(2)}, print)


@pytest.mark.looptime
async def test_a_card_from_a_dump_keeps_its_memory_and_is_in_one_place(console, door, tmp_path):
    (dump := tmp_path / "badge.mfd").write_bytes(b"".join(MifareClassic("89D41B81").blocks))
    await console.execute(f"hold 'Front door' {dump}")
    door.field.cards[0].set_value(5, 70)
    assert "89D41B81" in (await console.execute("list")).splitlines()[0]
    assert await console.execute(f"TAP lift {dump} 2") == "89D41B81 was tapped at lift"
    assert "89D41B81" not in await console.execute("list")
    await console.execute(f"hold 'Front door' {dump}")
    assert door.field.cards[0].value(5) == 70


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("tapp lift", "did you mean 'tap'?"),
        ("tap", "wrong number of words"),
        ("tap lifts", "did you mean 'lift'?"),
        ("tap lift 1234", "4, 7, 8 or 10 bytes"),
        ("tap lift 1EA68671 nan", "a tap lasts up to"),
        ("hold lift missing.mfd", "no such file"),
        ("hold lift ntag214", "did you mean 'ntag21"),
        ("hold lift ntag213:1EA68671", "has 7 bytes"),
        ("input lift 8 on", "no input '8'"),
        ("input lift 0 open", "on or off"),
        ("keys lift 1234#", "has no keypad"),
        ("hold 'lift", "quotation"),
    ],
)
async def test_a_bad_command_is_explained(console, command, problem):
    answer = await console.execute(command)
    assert answer.startswith("error: ") and problem in answer


async def test_a_card_is_a_kind_or_any_dump(console, door, tmp_path):
    (tmp_path / "card.mct").write_text(mct(locker()))
    (tmp_path / "tag.nfc").write_text(flipper_tag(Ultralight("04112233445566")))
    for card in "NTAG215", "4k:01020304", tmp_path / "card.mct", tmp_path / "tag.nfc":
        assert (await console.execute(f"hold 'Front door' {card}")).endswith("is at Front door")
    ntag, large, classic, tag = door.field.cards
    assert (len(ntag.pages), len(large.blocks), str(large.uid)) == (135, 256, "01020304")
    assert (classic.blocks, str(tag.uid)) == (locker().blocks, "04112233445566")


@each_model
@pytest.mark.looptime
async def test_inputs_are_worked_and_outputs_shown_by_name(variant):
    config = ReaderConfig(line="a", model="rfid-m1", inputs={"exit": 0}, outputs={"strike": 0})
    async with rig(variant.sim()) as r:
        console = Console({"door": r.sim}, print, {"door": config})
        if not r.door.supports("inputs"):
            assert "has no inputs" in await console.execute("input door 0 on")
            return
        assert await console.execute("input door exit on") == "input exit of door is on"
        assert (await r.door.inputs())[0] and "exit=on" in await console.execute("show door")
        await console.execute("input door 0 off")
        pulse = asyncio.create_task(console.execute("input door exit pulse"))
        seen = [(await r.door.inputs())[0], await pulse, (await r.door.inputs())[0]]
        assert seen == [True, "input exit of door was pulsed", False]
        assert "strike=off" in await console.execute("show door")
        await r.door.output(0, True)
        assert "strike=on" in await console.execute("show door")


@pytest.mark.looptime
async def test_an_osdp_reader_takes_cards_keys_inputs_and_tamper():
    console = Console({"gate": (gate := SimOsdp(1))}, print)
    keys = {"address": 1, "insecure": True, "keypad": True}
    async with osdp.site(SimLine(gate), gate=keys) as site:
        events = site.events()
        await asyncio.sleep(2)
        for command, fields in {
            "tap gate 89D41B81": {"uid": bytes.fromhex("89D41B81")},
            "wiegand gate 12 3456": {"facility": 12, "number": 3456},
            "keys gate 1234#": {"keys": "1234"},
            "input gate 1 on": {"input": 1, "active": True},
            "tamper gate on": {"input": None, "active": True},
        }.items():
            answer = await console.execute(command)
            assert not answer.startswith("error") and "1234" not in answer
            async with asyncio.timeout(5):
                async for event in events:
                    if all(getattr(event, name, None) == fields[name] for name in fields):
                        break
        await site.readers["gate"].output(2, True)
    assert "outputs 0=off 1=off 2=on 3=off" in await console.execute("show gate")
    assert (await console.execute("wiegand gate 256 1")).startswith("error")
