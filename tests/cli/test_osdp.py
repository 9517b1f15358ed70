"""An OSDP reader's life at the command line, from its box to a running site."""

import asyncio
import json
from random import Random

import busmgr
from busmgr.sim import SimOsdp
from tests.cli.commands import command, port_of, records
from tests.readers.osdp.peers import Peripheral, on_a_pty
from tests.readers.osdp.rigs import BADGE, KEY, KEY_HEX
from tests.support import until

SITE = """
[lines.yard]
port = "{port}"
baudrate = 115200

[lines.elsewhere]
port = "/nonexistent"

[readers]
gate = {{ line = "yard", model = "osdp", address = 1, key_file = "gate.key" }}
shed = {{ line = "yard", model = "osdp", address = 2, insecure = true, keypad = true }}
till = {{ line = "elsewhere", model = "rfid-m1" }}
"""


async def test_a_libosdp_reader_is_given_a_key_an_address_and_another_key(tmp_path):
    path = tmp_path / "gate.key"
    with on_a_pty(reader := Peripheral(0, install_mode=True)) as cable:
        status, out, err = await command("set-key", cable.port, str(path), "--trace")
        assert status == 0, err
        first = busmgr.ChannelKey.from_file(path)
        assert (reader.key, path.stat().st_mode & 0o777) == (bytes(first), 0o600)
        assert "KEYSET" in err and reader.key.hex() not in (out + err).lower().replace(" ", "")

        options = "--model", "osdp", "--address", "0", "--key-file", str(path)
        (moved,) = await records("set-address", cable.port, "5", *options)
        (keyed,) = await records("set-key", cable.port, str(path), "--address", "5")
    assert (moved["address"], moved["serial_number"]) == (keyed["address"], keyed["serial_number"])
    assert reader.key == bytes(busmgr.ChannelKey.from_file(path)) != bytes(first)


async def test_firmware_is_sent_while_the_neighbour_reads_cards(tmp_path):
    (file := tmp_path / "reader.bin").write_bytes(Random(0).randbytes(8000))
    (tmp_path / "gate.key").write_text(KEY_HEX)
    gate, shed = SimOsdp(1, key=KEY), SimOsdp(2)
    async with port_of(gate, shed, baudrate=115200) as port:
        (config := tmp_path / "site.toml").write_text(SITE.format(port=port))
        sending = asyncio.create_task(command("firmware", str(config), "gate", str(file), "--json"))
        await until(lambda: "FILETRANSFER" in gate.obeyed or sending.done(), 100)
        shed.press("1234#")
        shed.read_card(BADGE, 26)
        status, out, err = await sending
        assert status == 0, err
        card, result = map(json.loads, out.splitlines())
        assert (card["reader"], card["number"]) == ("shed", 3456)
        assert (result, gate.file) == ({"reader": "gate", "sent": 8000}, file.read_bytes())
        for name, problem in ("gat", "did you mean"), ("till", "only OSDP"):
            status, _, err = await command("firmware", str(config), name, str(file))
            assert status == 2 and problem in err
