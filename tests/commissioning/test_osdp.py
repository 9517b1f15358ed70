"""OSDP readers, which hide their address from a broadcast and may need a key."""

import pytest

import busmgr
from busmgr.commissioning.change import Change
from busmgr.commissioning.diagnosis import examine
from busmgr.sim import SimLine, SimOsdp, faults
from tests.benchmarks.scan_time import DONE_WITHIN, SHOWN_WITHIN, time_scan
from tests.commissioning.test_scan import expected, places, scan
from tests.readers.osdp.rigs import KEY, KEY_HEX, OTHER_KEY

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize("address", [0, 1, 101])
async def test_a_lone_reader_is_found_in_seconds(address):
    found, took = await time_scan(SimLine(SimOsdp(address, key=KEY)))
    assert places(found) == [("osdp", address)]
    assert took.shown < SHOWN_WITHIN and took.done < DONE_WITHIN


async def test_several_are_found_even_if_they_take_all_the_time_that_the_standard_allows():
    line = SimLine(*(SimOsdp(address, key=KEY) for address in (0, 1, 126)), baudrate=38400)
    line.inject(faults.Late(0.19))
    assert places(await scan(line)) == expected(line)


async def test_a_keyed_reader_is_changed_only_with_its_key(tmp_path):
    (key_file := tmp_path / "gate.key").write_text(KEY_HEX)
    key_file.chmod(0o600)
    async with busmgr.open_bus(SimLine(sim := SimOsdp(0, key=KEY)), 9600) as bus:
        with pytest.raises(busmgr.LinkError):
            await Change(bus, busmgr.Osdp, 0).set_address(5)
        await Change(bus, busmgr.Osdp, None, key_file=str(key_file)).set_address(5)
        await Change(bus, busmgr.Osdp, 5, key_file=str(key_file)).set_baudrate(115200, 0)
    assert (sim.address, sim.baudrate) == (5, 115200)


async def test_check_names_a_wrong_key():
    bus = busmgr.open_bus(SimLine(SimOsdp(1, key=KEY), SimOsdp(2, key=KEY)), 9600)
    keys = {1: KEY, 2: OTHER_KEY, 3: KEY}
    readers = {f"gate{n}": busmgr.Osdp(bus, n, key=key) for n, key in keys.items()}
    assert [verdict.cause async for verdict in examine(bus, readers)] == [None, "key", "silence"]
