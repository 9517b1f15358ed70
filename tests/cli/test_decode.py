"""`busmgr decode`, as a program."""

import asyncio
import os

import pytest

from tests.cli.commands import command, records
from tests.commissioning.captures.reading import SAMPLES


async def test_decode_takes_arguments_a_file_or_standard_input(tmp_path):
    text = "AA BB 05 00 00 00 04 01 05"
    (file := tmp_path / "capture").write_text(text, "utf-16")
    decode = "decode", "--model", "cr500"
    results = await asyncio.gather(
        records(*decode, *text.split()),
        records(*decode, file),
        records(*decode, stdin=text.encode()),
    )
    assert [piece["command"] for (piece,) in results] == ["rf_get_model"] * 3
    status, out, _ = await command(*decode, text[:-1] + "6")
    frame, pointer = out.splitlines()[1:]
    assert status == 1 and frame[pointer.index("^^") :] == "06" and "should be 05" in pointer


@pytest.mark.parametrize("flags", [[], ["--json"]])
async def test_a_closed_pipe_ends_a_command_quietly(flags):
    reading, writing = os.pipe()
    os.close(reading)
    try:
        arguments = "decode", "--model", "cr500", "AABB05000000040105", *flags
        assert await command(*arguments, stdout=writing) == (1, "", "")
    finally:
        os.close(writing)


async def test_it_names_the_layout_and_shows_the_times():
    status, out, err = await command("decode", "--model", "sl500", SAMPLES / "spy.txt")
    assert (status, err) == (0, "Read as pyserial's spy.\n")
    assert out.splitlines()[2].endswith("ok, SL500F-0608  [000000.256, after 16.0 ms]")


async def test_an_endless_input_is_refused_with_advice_for_a_capture():
    status, _, err = await command("decode", "--model", "sl500", "/dev/zero")
    assert status == 2 and "over the limit of 4 MiB; cut the capture down" in err


@pytest.mark.parametrize(
    ("capture", "advice"),
    [
        ('read(3, "", 1024) = 0', "shows no bytes"),
        ("0\t0.0001\treader.exe\tIRP_MJ_CREATE\tSerial0\tSUCCESS", "shows no bytes"),
        ('read(3, "\\x78\\x80\\x78\\x80", 1024) = 4', "check the model and the speed"),
    ],
    ids=["strace", "Portmon", "noise"],
)
async def test_only_a_capture_with_bytes_blames_the_model(capture, advice):
    status, _, err = await command("decode", "--model", "cr500", stdin=capture.encode())
    assert status == 1 and advice in err
