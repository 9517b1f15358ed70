"""`busmgr watch`, as a program."""

import json
import signal

from busmgr.sim import MifareClassic, SimRfidM1
from tests.cli.commands import port_of
from tests.cli.programs import busmgr, write_site


async def test_watch_prints_changes_for_a_script(tmp_path):
    (reader := SimRfidM1(1)).present(MifareClassic("1EA68671"))
    async with port_of(reader) as port, busmgr("watch", write_site(tmp_path, port)) as watch:
        while not (row := json.loads(await watch.line()))["card"]:
            pass
        assert (await watch.finish(signal.SIGINT))[::2] == (0, "")
    assert row["state"] == "online" and row["card"] == {
        "uid": "1EA68671",
        "decimal": "514229873",
        "decimal_reversed": "1904649758",
        "wiegand_26": "166,34417",
        "wiegand_34": "7846,34417",
        "wiegand_26_reversed": "134,42526",
        "wiegand_34_reversed": "29062,42526",
        "partial": False,
        "already_present": True,
        "card_type": None,
    }
