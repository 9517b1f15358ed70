"""`busmgr sniff`, as a program."""

import asyncio
import json
import os
import signal
import tty
from contextlib import asynccontextmanager

import pytest

from tests.cli.commands import command, records
from tests.cli.programs import PATIENCE, busmgr
from tests.commissioning.captures.reading import SAMPLES
from tests.servers import free_port

TRAFFIC = (SAMPLES / "raw.bin").read_bytes()


@pytest.fixture
def terminal():
    """A port's name, and the line's end of it."""
    line, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(line, False)
    yield os.ttyname(port), line
    os.close(line)
    os.close(port)


@asynccontextmanager
async def sniffing(port, *options):
    async with busmgr("sniff", port, "--model", "sl500", *options) as program:
        remark = await asyncio.wait_for(program.process.stderr.readline(), PATIENCE)
        assert b"Listening" in remark, remark
        yield program


async def test_it_sends_nothing_and_ctrl_c_keeps_what_it_has(terminal, tmp_path):
    (port, line), saved = terminal, tmp_path / "bug.jsonl"
    async with sniffing(port, "--output", saved) as program:
        os.write(line, TRAFFIC + TRAFFIC[:5])
        assert (await program.line()).startswith("request  rf_get_model, address 3")
        status, out, err = await program.finish(signal.SIGINT)
    assert status == 0 and "1EA68671" in out and "<5 bytes hidden>" in out
    assert "Requests: 7. Replies: 7. Bad checksums: 0. Stray bytes: 5. Addresses asked: 3." in err
    with pytest.raises(BlockingIOError):
        os.read(line, 1)
    assert "FF FF" not in out + saved.read_text() and port not in saved.read_text()
    pieces = await records("decode", "--model", "sl500", saved)
    assert [piece["kind"] for piece in pieces] == ["request", "reply"] * 7 + ["unknown"]
    assert (pieces[8]["command"], pieces[8]["frame"]) == ("rf_M1_authentication2", None)
    status, _, err = await command("sniff", port, "--model", "sl500", "--output", saved)
    assert status == 2 and "--force" in err


@pytest.mark.parametrize("scheme", ["socket", "listen"])
async def test_it_listens_through_a_gateway(scheme):
    heard, number = asyncio.Future(), free_port()

    async def gateway(reader, writer):
        writer.write(TRAFFIC)
        try:
            heard.set_result(await reader.read())
        except ConnectionError:
            heard.set_result(b"")
        writer.close()

    async def dial():
        while True:
            try:
                return await gateway(*await asyncio.open_connection("127.0.0.1", number))
            except ConnectionRefusedError:
                await asyncio.sleep(0.05)

    options = ["--json"]
    if scheme == "socket":
        server = await asyncio.start_server(gateway, "127.0.0.1", number)
        task = asyncio.create_task(server.serve_forever())
    else:
        task, options = asyncio.create_task(dial()), ["--json", "--peer", "127.0.0.1"]
    try:
        async with sniffing(f"{scheme}://127.0.0.1:{number}", *options) as program:
            pieces = [json.loads(await program.line()) for _ in range(14)]
            assert (await program.finish(signal.SIGTERM))[0] == 0
        assert (pieces[5]["value"], await heard) == ("1EA68671", b"")
    finally:
        task.cancel()
        await asyncio.wait([task])


async def test_a_silent_line_and_a_wrong_speed_get_their_own_advice(terminal):
    port, line = terminal
    status, _, err = await command("sniff", port, "--model", "sl500", "--seconds", "0.5")
    assert status == 3 and "nothing was heard" in err
    async with sniffing(port) as program:
        os.write(line, b"\x78\x80" * 20)
        assert (await program.line()).startswith("unknown")
        status, _, err = await program.finish(signal.SIGINT)
    assert status == 1 and "check the model, the speed" in err
