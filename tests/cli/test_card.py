"""`busmgr card`, as a program."""

import os
import stat

from busmgr import Key
from busmgr.cards import AccessBits
from busmgr.sim import MifareClassic
from busmgr.sim.readers.aabb import SimSl500
from busmgr.sim.readers.acg import SimAcgDual
from tests.cli.commands import command, port_of, records
from tests.cli.programs import busmgr, write_site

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
