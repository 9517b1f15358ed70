import asyncio

import pytest

import busmgr
from busmgr.commissioning.change import Change
from busmgr.readers.acg import Flag
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from tests.commissioning.lines import HARMLESS

pytestmark = pytest.mark.looptime

each_model = pytest.mark.parametrize("sim", [SimRfidM1, SimCr500, SimSl500, SimAcgDual])


async def change(line, address, work):
    async with busmgr.open_bus(line, line.baudrate) as bus:
        return await work(Change(bus, line.readers[0].handle, address))


def untouched(line):
    return {command for sim in line.readers for command in sim.commands} <= HARMLESS


@each_model
@pytest.mark.parametrize("echo", [None, "whole"])
async def test_the_only_reader_gets_its_address(sim, echo):
    line = SimLine(reader := sim(), echo=echo)
    found = await change(line, None, lambda it: it.set_address(77))
    assert (found.address, reader.address) == (77, 77)


@each_model
async def test_one_of_several_gets_its_address(sim):
    line = SimLine(sim(1), sim(2))
    await change(line, 2, lambda it: it.set_address(9))
    assert [reader.address for reader in line.readers] == [1, 9]


@each_model
@pytest.mark.parametrize(
    ("present", "address", "problem"),
    [((1, 2), None, "at 1, 2; choose one"), ((1, 9), 1, "is taken"), ((1, 1), 1, "one at a time")],
)
async def test_a_change_that_would_hit_or_meet_another_reader_is_not_sent(
    sim, present, address, problem
):
    line = SimLine(*map(sim, present))
    with pytest.raises(busmgr.BusmgrError, match=problem):
        await change(line, address, lambda it: it.set_address(9))
    assert untouched(line)


async def test_a_serial_number_parts_two_readers_at_one_address():
    line = SimLine(SimRfidM1(1), second := SimRfidM1(1), SimRfidM1(3))
    second.serial_number = b"SECOND!!"
    for _ in range(2):  # the second time there is nothing to do
        found = await change(line, None, lambda it: it.set_address(2, b"SECOND!!"))
        assert found.serial_number == b"SECOND!!"
        assert [reader.address for reader in line.readers] == [1, 2, 3]
    with pytest.raises(busmgr.ReplyTimeoutError, match="check the serial number"):
        await change(line, None, lambda it: it.set_address(4, b"NOBODY!!"))


@pytest.mark.parametrize(
    ("sim", "command"), [(SimRfidM1, "SetAddress"), (SimSl500, "rf_init_device_number")]
)
async def test_a_lost_acknowledgement_is_settled_by_looking(sim, command):
    line = SimLine(reader := sim(1))
    line.inject(faults.DropReply(), command=command, times=1)
    assert (await change(line, 1, lambda it: it.set_address(2))).address == reader.address == 2
    line.inject(faults.DropRequest(), command=command)
    with pytest.raises(busmgr.BusmgrError, match="did not take address 3, and answers as before"):
        await change(line, 2, lambda it: it.set_address(3))


@pytest.mark.parametrize("address", [None, 0x5152])
async def test_firmware_that_ignores_its_address_is_not_passed_as_renumbered(address):
    line = SimLine(SimCr500(ignores_address=True))
    with pytest.raises(busmgr.UnsupportedError, match="answers to every address"):
        await change(line, address, lambda it: it.set_address(2))


@pytest.mark.parametrize("sim", [SimCr500, SimSl500, SimAcgDual])
async def test_one_reader_of_a_line_changes_speed(sim):
    line = SimLine(sim(1), sim(2), baudrate=19200)
    found = await change(line, 2, lambda it: it.set_baudrate(57600, 0))
    assert [found.baudrate, *(reader.baudrate for reader in line.readers)] == [57600, 19200, 57600]


async def test_an_rfid_m1_is_verified_only_after_its_power_cycle():
    line = SimLine(reader := SimRfidM1(1))
    with pytest.raises(busmgr.OutcomeUnknownError, match="9600 baud is stored"):
        await change(line, 1, lambda it: it.set_baudrate(9600, 2))

    def walk_over():
        asyncio.get_running_loop().call_later(20, reader.power_cycle)

    found = await change(line, 1, lambda it: it.set_baudrate(19200, 60, walk_over))
    assert found.baudrate == reader.baudrate == 19200


async def test_a_factory_acg_moves_to_binary_mode():
    line = SimLine(reader := SimAcgDualAscii())
    reader.present(MifareClassic("1EA68671"))
    assert (await change(line, None, lambda it: it.set_baudrate(38400, 0))).baudrate == 38400
    line.baudrate = 38400
    found = await change(line, None, lambda it: it.set_address(12))
    assert (found.model.model, found.address) == ("acg-dual", 12)
    assert reader.settings[Flag.BINARY] and reader.address == 12


async def test_a_factory_acg_is_not_sent_binary_frames():
    line = SimLine(SimAcgDualAscii())
    async with busmgr.open_bus(line, 9600) as bus:
        with pytest.raises(busmgr.BusmgrError, match="use --model acg-dual-ascii"):
            await Change(bus, SimAcgDual.handle, None).set_address(2)
    assert max(map(len, line.requests)) == 1
