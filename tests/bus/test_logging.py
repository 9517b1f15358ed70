import pytest
import structlog

import busmgr
from busmgr._log import Log
from busmgr.sim import MifareClassic, SimRfidM1, faults
from tests.support import rig


@pytest.fixture
def logs():
    with structlog.testing.capture_logs() as records:
        yield records


@pytest.mark.looptime
async def test_the_library_is_quiet_by_default(capsys):
    async with rig(SimRfidM1(), trace=True) as r:
        await r.door.version()
        r.line.unplug()
    assert capsys.readouterr() == ("", "")


@pytest.mark.looptime
async def test_the_trace_shows_frames_and_hides_keys(logs):
    key, card = busmgr.Key("A1B2C3D4E5F6"), MifareClassic("1EA68671")
    card.set_keys(1, key, key)
    async with rig(SimRfidM1(), trace=True, line_echo="whole") as r:
        r.sim.present(card)
        await r.door.version()
        r.line.inject(faults.Late(0.2), command="MF_Read", times=1)
        async with r.door.mifare(key) as session:
            assert bytes(key) in await session.read(7)
            await session.change_keys(1, key, key)
    frames = [(log["event"], log["command"], log["frame"]) for log in logs if "frame" in log]
    assert frames[0] == ("sent", "GetVerNum", "02 80 01 0A 01 00 8A 03")
    assert ("sent", "MF_LoadKey", "<14 bytes hidden>") in frames
    assert "A1B2C3" not in str(logs).replace(" ", "").upper()


def test_a_flood_is_cut_short_and_counted(logs, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("busmgr._log.time.monotonic", lambda: clock[0])
    log = Log(line="lobby")
    for _ in range(100):
        log.warning("again")
    clock[0] = 1.0
    log.warning("later")
    assert len(logs) == 31
    assert logs[-1] == {"event": "later", "line": "lobby", "suppressed": 70, "log_level": "warning"}
