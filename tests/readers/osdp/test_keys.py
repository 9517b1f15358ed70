"""Channel keys, their files, and installing one."""

import asyncio
import os
import traceback
from contextlib import suppress
from itertools import chain, count

import pytest

import busmgr
from busmgr import ChannelKey
from busmgr.commissioning.channel_key import KeyFiles, install_key
from busmgr.readers.osdp.keys import DEFAULT_KEY, OutgoingKey
from busmgr.service.config import load_config
from busmgr.sim import SimLine, SimOsdp, faults
from tests.readers.osdp.rigs import KEY, KEY_HEX, OTHER_KEY

SITE = '[lines.a]\nport = "x"\n[readers.gate]\nline = "a"\nmodel = "osdp"\naddress = 1\n'


def in_full(error):
    """With every local variable below the test's own."""
    report = traceback.TracebackException(
        type(error), error, error.__traceback__.tb_next, capture_locals=True
    )
    return "".join(report.format())


@pytest.mark.parametrize(
    "secret",
    [
        bytes(range(0x30, 0x40)),
        bytes(16),
        "FF" * 16,
        bytes(range(16)),
        bytes(range(16, 0, -1)),
        "F8F9FAFBFCFDFEFF0001020304050607",
        KEY_HEX[:-2],
        KEY_HEX[:-1] + "G",
        1234,
    ],
)
def test_weak_and_malformed_keys_are_refused(secret):
    with pytest.raises(ValueError) as refusal:
        ChannelKey(secret)
    assert KEY_HEX[:8] not in in_full(refusal.value)


def test_a_key_is_random_and_hidden():
    assert len({ChannelKey.random() for _ in range(50)}) == 50
    assert (repr(KEY), f"{KEY}") == ("ChannelKey(<hidden>)",) * 2


@pytest.mark.parametrize(
    "content",
    [
        f"{KEY_HEX}\n".encode(),
        f" 0x{KEY_HEX.lower()}\r\n\r\n".encode("utf-8-sig"),
        f"{KEY_HEX}\r\n".encode("utf-16"),
        f'# Büro\n"{bytes(KEY).hex(":")}"  # the gate\n'.encode("cp1252"),
    ],
)
def test_a_key_file_is_found_beside_its_config_however_it_was_saved(content, tmp_path):
    (tmp_path / "gate.key").write_bytes(content)
    (path := tmp_path / "site.toml").write_text(SITE + 'key_file = "gate.key"')
    assert SimOsdp.like(busmgr.Manager.from_file(path).readers["gate"]).key == KEY


@pytest.mark.parametrize(
    ("keys", "content", "problem"),
    [
        ("", "", "insecure = true"),
        ("insecure = false", "", "insecure = true"),
        ('insecure = "false"', "", "true or false"),
        (f'key = "{KEY_HEX}"', "", "does not belong in a config"),
        (f'key_file = "{KEY_HEX}"', "", "<hidden> does not exist"),
        ('key_file = "gate.key"\ninsecure = true', KEY_HEX, "only one"),
        ('key_file = "other.key"', "", "other.key does not exist; `busmgr set-key`"),
        ('key_file = "."', "", "not an ordinary file"),
        ("key_file = 5", "", "path"),
        ('key_file = "gate.key"', "", "32 hex digits"),
        ('key_file = "gate.key"', KEY_HEX * 2, "32 hex digits"),
        ('key_file = "gate.key"', KEY_HEX * 200, "too long"),
        ('key_file = "gate.key"', f"key = {KEY_HEX}", "hex digits"),
        ('key_file = "gate.key"', bytes(DEFAULT_KEY).hex(), "default key"),
        ("insecure = true\nkeypad = true\nkeypad_timeout = 0", "", "keypad_timeout"),
    ],
    ids=count(),
)
def test_a_config_without_a_good_key_is_refused_and_none_is_quoted(
    keys, content, problem, tmp_path
):
    (tmp_path / "gate.key").write_text(content)
    (path := tmp_path / "site.toml").write_text(SITE + keys)
    with pytest.raises(busmgr.ConfigError, match=problem) as refusal:
        load_config(path)
    assert "readers.gate" in str(refusal.value) and KEY_HEX[:8] not in in_full(refusal.value)


async def install(line, path):
    async with busmgr.open_bus(line, line.baudrate) as bus:
        return await install_key(bus, 1, KeyFiles(str(path)))


def stored_keys(folder):
    return {path.name: OutgoingKey.from_file(path) for path in folder.glob("gate.*")}


@pytest.mark.looptime
async def test_a_first_key_and_then_a_second(tmp_path):
    line, path = SimLine(sim := SimOsdp(1, install_mode=True)), tmp_path / "gate.key"
    assert (await install(line, path)).serial_number == 1001
    assert stored_keys(tmp_path) == {"gate.key": (first := sim.key)}
    await install(line, path)
    assert (
        stored_keys(tmp_path) == {"gate.key": sim.key, "gate.key.old": first} and sim.key != first
    )
    assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}


@pytest.mark.looptime
async def test_a_weak_key_can_be_replaced(tmp_path):
    (path := tmp_path / "gate.key").write_text("00" * 16)
    await install(SimLine(sim := SimOsdp(1, key=OutgoingKey(bytes(16)))), path)
    assert ChannelKey.from_file(path) == sim.key


@pytest.mark.looptime
async def test_the_key_is_on_the_disk_before_it_is_sent(tmp_path, monkeypatch):
    line, synced = SimLine(sim := SimOsdp(1, install_mode=True)), []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append("KEYSET" in sim.commands))
    await install(line, tmp_path / "gate.key")
    assert synced == [False] * 4 + [True]  # each file and its folder, then the renaming


@pytest.mark.looptime
@pytest.mark.parametrize("first_key", [None, KEY])
@pytest.mark.parametrize("trouble", ["cancelled", "replies stop", "requests stop", "disk fails"])
async def test_no_interruption_locks_the_user_out(first_key, trouble, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    # Each frame of a session's start is like the last, so only some of those are tried.
    for step in count() if trouble == "disk fails" else chain([0, 3, 9], count(18)):
        (folder := tmp_path / str(step)).mkdir()
        line = SimLine(sim := SimOsdp(1, key=first_key, install_mode=not first_key))
        path, steps, accept = folder / "gate.key", count(), sim._accept
        if first_key:
            path.write_text(bytes(first_key).hex())
        run = asyncio.create_task(install(line, path))

        def strike(name=None, step=step, steps=steps, run=run, line=line, accept=accept):
            if next(steps) == step:
                if trouble == "disk fails":
                    raise OSError(28, "No space left on device")
                if trouble == "cancelled":
                    run.cancel()
                else:
                    line.inject(
                        (faults.DropReply if "replies" in trouble else faults.DropRequest)()
                    )
            return accept(name) if isinstance(name, str) else None

        with (
            monkeypatch.context() as patch,
            suppress(busmgr.BusmgrError, OSError, asyncio.CancelledError),
        ):
            patch.setattr(*((os, "fsync") if trouble == "disk fails" else (sim, "_accept")), strike)
            await run
        line._injections.clear()
        await asyncio.sleep(1)
        assert sim.key is None or sim.key in stored_keys(folder).values()
        await install(line, path)
        assert stored_keys(folder)["gate.key"] == sim.key != first_key
        assert not KeyFiles(str(path)).new
        if next(steps) <= step:
            break
    assert step >= 5


@pytest.mark.looptime
@pytest.mark.parametrize("has_file", [False, True])
async def test_a_reader_with_an_unknown_key_changes_no_file_and_gets_no_key(has_file, tmp_path):
    line = SimLine(sim := SimOsdp(1, key=OTHER_KEY, install_mode=has_file))
    if has_file:
        (tmp_path / "gate.key").write_text(KEY_HEX)
    with pytest.raises(busmgr.BusmgrError, match="install mode"):
        await install(line, tmp_path / "gate.key")
    assert stored_keys(tmp_path) == ({"gate.key": KEY} if has_file else {})
    assert "KEYSET" not in sim.commands


def test_files_that_cannot_be_used_are_refused_at_once(tmp_path):
    (tmp_path / "notes.txt").write_text("not a key")
    for name in "notes.txt", "missing/gate.key", ".", KEY_HEX:
        with pytest.raises(ValueError) as refusal:
            KeyFiles(str(tmp_path / name))
        assert KEY_HEX not in str(refusal.value)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
