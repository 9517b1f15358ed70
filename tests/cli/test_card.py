"""`busmgr card`, as a program."""

import os
import signal
import stat
from contextlib import asynccontextmanager

import pytest
from typer.testing import CliRunner

from busmgr import Key
from busmgr.cards import AccessBits
from busmgr.cli.cards.commands import app
from busmgr.sim import MifareClassic, SimRfidM1, SimRhmmf1rw, Ultralight
from busmgr.sim.cards.ultralight import Ntag
from busmgr.sim.readers.aabb import SimSl500
from busmgr.sim.readers.acg import SimAcgDual
from tests.cards import dumps
from tests.cards.dumps import eml, locker, raw
from tests.cli.commands import command, port_of, records
from tests.cli.programs import busmgr, eventually, write_site
from tests.servers import ser2net

A, B = "A0A1A2A3A4A5", "B0B1B2B3B4B5"


async def test_a_card_is_written_debited_read_and_dumped_without_showing_a_key(tmp_path):
    card, reader = MifareClassic("1EA68671"), SimSl500()
    card.set_keys(1, Key(A), Key(B), AccessBits(0b110, 0b110, 0b100, 0b011))
    reader.present(card)
    (keys := tmp_path / "keys.txt").write_text(f"# ours\r\n{A}\r\n{B}\r\n{'F' * 12}", "utf-16")
    saved, text = tmp_path / "card.mfd", b"[red]\x1b[2J text!!"
    async with port_of(reader, baudrate=115200) as port:
        model = "--model", "sl500", "--baudrate", 115200
        keyed = *model, "--keys", keys
        shown = [
            await records("card", "write", port, 6, text.hex(), *keyed),
            await records("card", "value", port, 4, "--set", 100, *keyed),
            await records(
                *("card", "value", port, 4, "--decrement", 30, *model),
                env=os.environ | {"BUSMGR_KEYS": f"{B}, {A}"},
            ),
            await records("card", "read", port, 6, 7, *keyed),
            await command("card", "dump", port, *keyed, "--output", saved),
            await command("card", "dump", port, *model, "--json"),
        ]
    *_, (balance,), (block, trailer), (status, out, err), partial = shown
    assert balance["value"] == card.value(4) == 70
    assert block["data"] == text.hex().upper()
    assert trailer["data"] == "------------" + card.blocks[7][6:10].hex().upper() + "------------"
    assert status == 0 and "value 70" in out and "[red].[2J text!!" in out
    assert "A or B may read, decrement; B may write, increment" in out
    assert saved.read_bytes() == b"".join(card.blocks)
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600 and "holds the card's keys" in err
    assert partial[0] == 1 and "15 of 16 sectors" in partial[2]
    assert not any(key in repr(shown).replace(" ", "") for key in (A, B, "F" * 12))

    async with busmgr("sim", write_site(tmp_path, tmp_path / "line")) as sim:
        while not (await sim.line()).startswith("Ready"):
            pass
        assert await sim.tell(f"hold door1 {saved}") == "1EA68671 is at door1"


async def test_no_card_is_status_3():
    async with port_of(SimAcgDual()) as port:
        status, _, err = await command("card", "read", port, 4, "--model", "acg-dual", "--wait", 0)
    assert status == 3 and "no card is in the field" in err


SL500 = "--model", "sl500", "--baudrate", 115200


@asynccontextmanager
async def desk_with(card):
    (reader := SimSl500(device_time=0)).present(card)
    async with port_of(reader, baudrate=115200) as port:
        yield reader, (port, *SL500)


async def test_a_tag_is_written_read_and_dumped_and_never_taken_for_a_classic(tmp_path):
    saved = tmp_path / "tag.bin"
    async with desk_with(tag := Ntag("04112233445566")) as (_, desk):
        await records("card", "write", *desk, 39, "DE AD BE EF")
        (page,) = await records("card", "read", *desk, 39)
        guarded = await command("card", "write", *desk, 41, "00000004")
        too_long = await command("card", "write", *desk, 4, "00" * 16)
        link, text = await records(
            "card", "ndef", *desk, "--uri", "https://a.bc", "--text", "\x1bé"
        )
        shown = await command("card", "ndef", *desk)
        status, out, _ = await command("card", "dump", *desk, "--output", saved)
    assert page == {"uid": "04112233445566", "page": 39, "data": "DEADBEEF"}
    assert guarded[0] == too_long[0] == 2 and tag.pages[41][3] == 0xFF
    assert "ends at page 39" in guarded[2] and "is an Ultralight or NTAG" in too_long[2]
    assert (link["uri"], text["text"]) == ("https://a.bc", "\x1bé")
    assert shown == (0, "uri   https://a.bc\ntext  \\x1bé\n", "")
    assert status == 0 and "shows 45 pages" in out and "ector" not in out
    assert Ultralight.from_dump(saved.read_bytes()).pages[:43] == tag.pages[:43]


async def test_a_classic_with_a_long_uid_is_no_tag():
    async with desk_with(locker(uid="04112233445566")) as (_, desk):
        assert (await records("card", "read", *desk, 1))[0]["block"] == 1
        status, _, err = await command("card", "ndef", *desk)
    assert status == 2 and "is no Ultralight or NTAG" in err


async def test_a_reader_that_sees_half_a_uid_says_so():
    (reader := SimRhmmf1rw()).present(Ntag("04112233445566"))
    async with port_of(reader) as port:
        status, out, err = await command("card", "dump", port, "--model", "rhmmf1rw")
    assert (status, out) == (1, "") and "may be an Ultralight or NTAG" in err


@pytest.mark.parametrize(("how", "expected"), [("interrupt", 130), ("lift", 3)])
async def test_a_stopped_dump_keeps_what_it_has_and_goes_on_from_there(tmp_path, how, expected):
    card, saved, tried = locker(), tmp_path / "card.mfd", []
    wrong = [f"{number:012}" for number in range(1, 61)]
    (keys := tmp_path / "keys.txt").write_text(
        "\n".join(["F" * 12, "typo", *wrong, dumps.A, dumps.B])
    )
    login, options = card.authenticate, ("--keys", keys, "--output", saved)

    def stop_half_way(block, kind, key):
        tried.append((kind, key.hex()))
        if tried[-1] == ("A", wrong[30]) and tried.count(tried[-1]) == 1:
            reader.remove() if how == "lift" else program.process.send_signal(signal.SIGINT)
        login(block, kind, key)

    card.authenticate = stop_half_way
    async with desk_with(card) as (reader, desk):
        async with busmgr("card", "dump", *desk, *options) as program:
            status, out, err = await program.finish()
        assert status == expected and "Sector 1: not read" in out and "Sector 15: access" in out
        assert "15 of 16 sectors were read whole (not 1)" in err and "--resume" in err
        assert "line 2 is not a key" in err and "typo" not in err
        assert saved.read_bytes() == raw(card)[:64] + bytes(64) + raw(card)[128:]

        reader.remove()
        reader.present(MifareClassic("01020304"))
        status, _, err = await command("card", "dump", *desk, *options, "--resume")
        assert status == 2 and "is of card 89D41B81" in err

        reader.remove()
        reader.present(card)
        await records("card", "dump", *desk, *options, "--resume")
    assert saved.read_bytes() == raw(card) and tried.count(("A", wrong[20])) == 1
    assert {path.name for path in tmp_path.iterdir()} == {"keys.txt", "card.mfd"}


async def test_a_stopped_dump_does_not_replace_a_whole_one(tmp_path):
    (saved := tmp_path / "card.mfd").write_bytes(raw(card := locker()))
    async with desk_with(card) as (reader, desk):
        read = card.read
        card.read = lambda block: (block == 20 and reader.remove()) or read(block)
        options = "--keys", saved, "--output", saved, "--force"
        status, _, err = await command("card", "dump", *desk, *options)
    assert status == 3 and f"--output {saved}.part --resume" in err
    assert saved.read_bytes() == raw(card)
    assert (tmp_path / "card.mfd.part").read_bytes()[:320] == raw(card)[:320]


async def test_a_config_names_the_reader_with_or_without_its_daemon(tmp_path):
    doors = SimRfidM1(1), SimRfidM1(2)
    doors[0].present(card := locker())
    doors[1].present(Ntag("04112233445566"))
    (keys := tmp_path / "card.eml").write_text(eml(card))
    async with port_of(*doors) as port:
        site = write_site(tmp_path, port, readers=2, line_keys="packet_timeout = 5")
        site.write_text(f'{site.read_text()}[control]\nsocket = "ctl"\n')
        (direct,) = await records("card", "read", site, "door1", 4, "--keys", keys)
        unknown = await command("card", "read", site, "dor1", 4)
        async with busmgr("run", site) as daemon:
            await daemon.until("card_arrived")
            await eventually((tmp_path / "ctl").exists)
            sectors = await records("card", "dump", site, "door1", "--keys", keys)
            (note,) = await records("card", "ndef", site, "door2", "--text", "hello")
    assert direct["data"] == sectors[1]["blocks"][0]["data"] == card.blocks[4].hex().upper()
    assert (len(sectors), note["text"]) == (16, "hello")
    assert unknown[0] == 2 and "did you mean 'door1'" in unknown[2]


async def test_it_works_through_ser2net_with_a_lines_options(tmp_path):
    async with desk_with(MifareClassic("1EA68671")) as (_, (device, *model)):
        async with ser2net(tmp_path, device, 115200) as gateway:
            await gateway.start()
            port = f"socket://127.0.0.1:{gateway.port}"
            sectors = await records("card", "dump", port, *model, "--packet-timeout", 5)
    assert [sector["keys_known"] for sector in sectors] == ["AB"] * 16


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (("read", "/dev/none", 4), "give --model"),
        (("read", "site.toml", "door", 4, "--parity", "even"), "leave out --parity"),
        (("write", "/dev/none", 7, "00" * 16, *SL500), "choose a data block"),
        (("dump", "/dev/none", "--resume", *SL500), "needs the --output"),
    ],
)
def test_a_mistake_is_named_before_any_port_is_opened(arguments, problem):
    result = CliRunner().invoke(app, [*map(str, arguments)])
    assert result.exit_code == 2 and problem in result.stderr
