"""The control socket, with a daemon in this process and a line in memory."""

import asyncio
import json
import os
import socket
import stat
import time
import traceback
from contextlib import ExitStack, asynccontextmanager

import ndef
import pytest
from structlog.testing import capture_logs

import busmgr
from busmgr import ConfigError, Key, OutcomeUnknownError, errors
from busmgr.cards import AccessBits, Layout, decode_value, encode_value
from busmgr.service.commands import RequestError
from busmgr.service.control import connection, server, sessions
from busmgr.service.control.client import DaemonAddress
from busmgr.service.control.messages import error_in, error_reply
from busmgr.service.control.remote import daemon_reader
from busmgr.service.control.socket_file import listening_at
from busmgr.service.tasks import cancel_all
from busmgr.sim import MifareClassic, Ntag, SimRfidM1
from tests.service.daemons import running, write_door
from tests.support import KEY, until

SECRET = "A1B2C3D4E5F6"


def site(folder):
    sim, card = SimRfidM1(1), MifareClassic("1EA68671")
    card.blocks[5] = encode_value(100, 5)
    sim.present(card)
    return write_door(folder, tables='[control]\nsocket = "ctl"'), sim, card


@asynccontextmanager
async def raw(daemon, data):
    reader, writer = await asyncio.open_unix_connection(daemon.path.parent / "ctl")
    writer.write(data)
    try:
        yield reader
    finally:
        writer.transport.abort()


async def answer_to(daemon, data):
    async with raw(daemon, data) as reader:
        return json.loads(await reader.readline())


@pytest.fixture
async def daemon(tmp_path):
    path, sim, card = site(tmp_path)
    async with running(path, sim) as daemon:
        daemon.card = card
        await daemon.until("card_arrived")
        yield daemon
    assert not (tmp_path / "ctl").exists()


@pytest.fixture
async def door(daemon):
    async with daemon_reader(daemon.path, "door") as reader:
        yield reader


def test_the_socket_is_private_before_anybody_can_connect(tmp_path, monkeypatch):
    path, modes, listen = tmp_path / "new" / "ctl", [], socket.socket.listen
    monkeypatch.setattr(
        socket.socket, "listen", lambda it: (modes.append(path.stat().st_mode), listen(it))
    )
    umask = os.umask(0)
    try:
        with listening_at(path):
            assert list(map(stat.filemode, modes)) == ["srw-rw----"]
    finally:
        os.umask(umask)
    assert stat.filemode(path.parent.stat().st_mode) == "drwxr-x---"


def test_only_a_stale_socket_is_replaced(tmp_path):
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(path := tmp_path / "ctl"))
    with listening_at(path):
        with pytest.raises(OSError, match="another daemon"), listening_at(path):
            pass
        assert path.is_socket()
    path.write_text("notes")
    with pytest.raises(OSError, match="not a socket"), listening_at(path):
        pass
    assert path.read_text() == "notes"


async def test_a_socket_that_is_taken_stops_no_polling_and_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_RETRY_EVERY", 0.01)
    with capture_logs() as logs, ExitStack() as other:
        other.enter_context(listening_at(tmp_path / "ctl"))
        async with running(*site(tmp_path)[:2]) as daemon:
            await daemon.polls_go_on()
            other.close()
            await until((tmp_path / "ctl").exists)
            assert (await answer_to(daemon, b'{"command": "status"}\n'))["status"]["healthy"]
    assert [it["reason"] for it in logs if "cure" in it] == ["another daemon is listening on it"]


async def test_bad_requests_are_refused_and_never_quoted(daemon):
    def line(**fields):
        return json.dumps({"reader": "door", **fields}).encode() + b"\n"

    requests = [
        *((junk, "malformed") for junk in (b"\n", b"\xff\n", b"[1]\n", b"[" * 9000 + b"\n")),
        (b"x" * 2**20, "too_large"),
        (line(command=SECRET), "malformed"),
        (line(command=[SECRET]), "malformed"),
        (line(command="led", colour=SECRET), "malformed"),
        (line(command="beep", reader=SECRET), "unknown_reader"),
        (line(command="beep", reader=[]), "unknown_reader"),
        (line(command="beep", sent_at=time.monotonic() - 4), "late"),
        (line(command="mifare", arguments=[{SECRET: 1}], keywords={}), "failed"),
    ]
    with capture_logs() as logs:
        replies = [await answer_to(daemon, request) for request, _ in requests]
    assert [(it["ok"], it["error"]) for it in replies] == [(False, code) for _, code in requests]
    assert SECRET not in f"{replies}{logs}" and daemon.sim.beeps == 0


async def test_stuck_clients_stop_no_polling_and_are_limited(daemon, monkeypatch):
    monkeypatch.setattr(server, "MOST_CLIENTS", 2)
    async with raw(daemon, b'{"command": "watch"}\n'), raw(daemon, b'{"comm'):
        await daemon.polls_go_on()
        assert (await answer_to(daemon, b'{"command": "status"}\n'))["error"] == "busy"


async def test_a_session_works_as_on_a_handle(daemon, door):
    assert (door.name, door.model, door.supports("mifare")) == ("door", "rfid-m1", True)
    assert await door.poll() == daemon.site.card_at("door")
    async with door.mifare(KEY, layout=Layout.CLASSIC_1K) as card:
        assert (str(card.uid), card.layout, card.card) == (
            "1EA68671",
            Layout(16),
            await door.poll(),
        )
        await card.write(4, b"sixteen bytes ok")
        assert await asyncio.gather(card.read(4), card.value(5)) == [b"sixteen bytes ok", 100]
        assert (await card.decrement(5, 30, minimum=0), await card.increment(5, 1)) == (70, 71)
        with pytest.raises(busmgr.BalanceError, match=r"^line lobby, reader door") as refused:
            await card.decrement(5, 72, minimum=0)
        with pytest.raises(ValueError, match="trailer"):
            await card.write(7, bytes(16))
        assert await card.access_bits(1) == AccessBits()
        card.use_key(Key(SECRET), sector=1)
        with pytest.raises(busmgr.AuthenticationError) as rejected:
            await card.read(4)
    assert (refused.value.balance, decode_value(daemon.card.blocks[5])) == (71, 71)
    shown = traceback.TracebackException.from_exception(rejected.value, capture_locals=True)
    assert SECRET.lower() not in "".join(shown.format())
    with pytest.raises(RuntimeError, match="ended"):
        await card.read(4)
    with pytest.raises(busmgr.NoCardError):
        async with door.mifare(KEY, uid="AAAAAAAA"):
            pass


@pytest.mark.parametrize("kind", [getattr(errors, it) for it in dir(errors) if "Error" in it])
def test_every_error_crosses_with_its_class_and_fields(kind):
    error = kind("it failed").at("lobby", "door", "read")
    error.uid = busmgr.Uid("1EA68671")
    copy = error_in(json.loads(json.dumps(error_reply(error))))
    assert (type(copy), str(copy), copy.args) == (kind, str(error), error.args)
    assert {name: getattr(copy, name) for name in vars(error)} == vars(error)


async def test_a_tag_session_works_too(daemon, door):
    daemon.sim.remove()
    daemon.sim.present(Ntag("04112233445566"))
    record = ndef.UriRecord("https://example.org/")
    async with door.ultralight() as tag:
        await tag.write_ndef([record])
        assert (await tag.ndef(), await tag.user_pages()) == ([record], range(4, 40))
        with pytest.raises(ValueError, match="must be forced"):
            await tag.write(2, bytes(4))


async def test_a_client_that_reads_nothing_is_dropped(daemon, monkeypatch):
    monkeypatch.setattr(connection, "LONGEST_SILENCE", 0.2)
    clients = daemon.daemon._control._clients
    with socket.socket(socket.AF_UNIX) as stuck:
        stuck.connect(str(daemon.path.parent / "ctl"))
        stuck.sendall(b'{"command": "watch"}\n')
        await until(lambda: clients)
        while clients:
            daemon.site._feed.publish(busmgr.LineDown(line="other", reason="x" * 2**16))
            await asyncio.sleep(0.02)
    await daemon.polls_go_on()


async def test_a_cancelled_call_does_not_answer_the_next(door):
    async with door.mifare(KEY) as card:
        reading = asyncio.create_task(card.read(4))
        await asyncio.sleep(0)
        await cancel_all([reading])
        assert await card.value(5) == 100


async def test_a_debit_whose_daemon_stops_has_an_unknown_outcome(daemon, door, monkeypatch):
    async def stop_instead(*_, **__):
        daemon.task.cancel()
        await asyncio.Event().wait()

    monkeypatch.setattr(busmgr.readers.MifareSession, "decrement", stop_instead)
    with pytest.raises(OutcomeUnknownError) as caught:
        async with door.mifare(KEY) as card:
            await card.decrement(5, 30)
    error = caught.value
    assert (str(error.uid), error.block, error.before, error.after) == ("1EA68671", 5, 100, 70)
    await asyncio.wait([daemon.task])


async def test_an_idle_client_loses_the_reader(daemon, door, monkeypatch):
    async with door.mifare(KEY) as card:
        monkeypatch.setattr(connection, "LONGEST_SILENCE", 0.05)
        await card.value(5)
        await daemon.polls_go_on()
        with pytest.raises(RequestError, match="no request came"):
            await card.write(4, b"x" * 16)
    assert daemon.card.blocks[4] == bytes(16)


async def test_a_busy_client_loses_it_too(daemon, door, monkeypatch):
    monkeypatch.setattr(sessions, "LONGEST_SESSION", 0.1)
    async with door.mifare(KEY) as card:
        with pytest.raises(RequestError, match="may keep"):
            while True:
                await card.read(4)
        await daemon.polls_go_on()


async def test_a_session_keeps_other_sessions_out_but_no_signal(daemon, door, monkeypatch):
    async with door.mifare(KEY):
        monkeypatch.setattr(sessions, "LONGEST_WAIT", 0.05)
        with pytest.raises(RequestError, match="another session"):
            async with door.mifare(KEY):
                pass
        await DaemonAddress(daemon.path).request(command="led", reader="door", colour="green")
    assert daemon.sim.led == "green"


async def test_no_daemon_and_another_sites_daemon_are_told_apart(daemon, tmp_path):
    text, other = daemon.path.read_text(), tmp_path / "other.toml"
    for edited in text.replace('"ctl"', '"nobody"'), text.partition("[control]")[0]:
        other.write_text(edited)
        async with daemon_reader(other, "door") as reader:
            assert reader is None
    other.write_text("")
    with pytest.raises(ConfigError, match="has no lines"):
        DaemonAddress(other)
    other.write_text(text.replace("unused", "elsewhere"))
    for name, problem in ("door", "another port or address"), ("dor", "did you mean 'door'"):
        with pytest.raises(ConfigError, match=problem):
            async with daemon_reader(other, name):
                pass
