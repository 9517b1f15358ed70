"""Scans in virtual time, on every kind of line that a broadcast can meet."""

import asyncio
from copy import deepcopy

import pytest

import busmgr
from busmgr.commissioning.scan import Scan
from busmgr.readers.acg import Flag
from busmgr.readers.probe import Probe
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, faults
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw
from tests.benchmarks.scan_time import DONE_WITHIN, SHOWN_WITHIN, time_scan
from tests.commissioning.lines import HARMLESS, SpeedBlindLine, TidyLine, settings_of
from tests.models import each_variant
from tests.support import now

pytestmark = pytest.mark.looptime


async def scan(line, baudrate=None, notes=None, **options):
    async with busmgr.open_bus(line, baudrate or 9600) as bus:
        probe = Probe(bus)
        note = ([] if notes is None else notes).append
        search = Scan(probe, baudrate=baudrate, note=note, **options)
        return [finding async for finding in search.findings()]


def places(findings):
    assert not any(finding.several for finding in findings)
    return sorted((finding.model.model, finding.address) for finding in findings)


def expected(line):
    return sorted(
        (sim.handle.model, sim.address if sim.handle.addresses else None) for sim in line.readers
    )


@each_variant
@pytest.mark.parametrize("echo", [None, "bytewise"])
async def test_a_lone_reader_is_found_and_left_as_it_was(variant, echo):
    sim = variant.sim()
    sim.present(card := MifareClassic("1EA68671"))
    line = SimLine(sim, echo=echo)
    before = settings_of(sim), deepcopy(card.blocks)

    (found,) = await scan(line)

    assert places([found]) == expected(line)
    assert found.baudrate == sim.handle.factory_baudrate
    assert set(sim.commands) <= HARMLESS
    assert (settings_of(sim), card.blocks) == before
    async with busmgr.open_bus(line, found.baudrate) as bus:
        assert (await found.model(bus, found.address).version()).startswith(found.version)


@pytest.mark.parametrize("echo", [None, "whole", "joined"])
@pytest.mark.parametrize("broadcasts", ["garbled", "first", "all", "silent"])
async def test_a_mixed_line_is_found_whatever_a_broadcast_brings(broadcasts, echo):
    sims = [
        *map(SimRfidM1, (1, 2, 3, 170, 255)),
        *(SimSl500(0x1211), SimSl500(0xAA, anonymous_broadcasts=True), SimCr500(2)),
        *(SimAcgDual(1), SimAcgDual(254, stored={Flag.FRAME_VERSION_2: 1})),
    ]
    line = TidyLine(*sims, baudrate=9600, echo=echo, broadcasts=broadcasts)
    assert places(await scan(line, 9600)) == expected(line)
    assert {command for sim in sims for command in sim.commands} <= HARMLESS


@pytest.mark.parametrize(
    ("sim", "count", "baudrate", "broadcasts"),
    [
        (SimRfidM1, 255, 9600, "garbled"),
        (SimCr500, 255, 4800, "all"),
        (SimAcgDual, 254, 9600, "garbled"),
    ],
)
async def test_a_full_line_at_the_slowest_speed_takes_under_45_s(sim, count, baudrate, broadcasts):
    line = TidyLine(*map(sim, range(1, count + 1)), baudrate=baudrate, broadcasts=broadcasts)
    started = now()
    assert places(await scan(line, baudrate)) == expected(line)
    assert now() - started < 45


@each_variant
@pytest.mark.parametrize("kind", [SimLine, SpeedBlindLine])
async def test_a_reader_at_its_factory_speed_is_found_in_seconds(variant, kind):
    found, took = await time_scan(line := kind(variant.sim(), echo="whole"))
    assert places(found) == expected(line)
    assert took.shown < SHOWN_WITHIN and took.done < DONE_WITHIN


@pytest.mark.parametrize("broadcasts", ["first", "silent"])
async def test_a_quick_scan_finds_those_that_a_broadcast_hides_even_if_they_are_slow(broadcasts):
    hidden = [sim(n, device_time=0.1) for sim in (SimRfidM1, SimSl500) for n in (77, 255)]
    line = TidyLine(SimAcgDual(200), *hidden, baudrate=38400, broadcasts=broadcasts)
    assert places(await scan(line)) == expected(line)


@pytest.mark.parametrize("sim", [SimRfidM1, SimSl500, SimAcgDual])
async def test_one_lost_request_hides_no_reader_at_an_unusual_speed(sim):
    line = SimLine(SimRfidM1(1, baudrate=115200), lost := sim(200, baudrate=57600))
    line.inject(faults.DropRequest(), reader=lost, times=1)
    assert places(await scan(line)) == expected(line)


@pytest.mark.parametrize("reading", [0, 1])
async def test_a_slow_acg_in_ascii_mode_goes_on_as_it_was(reading):
    line = SimLine(sim := SimAcgDualAscii(stored={Flag.AUTO_START: reading}))
    line.inject(faults.Late(0.09))
    assert places(await scan(line)) == expected(line)
    await asyncio.sleep(1)
    assert sim.reading == reading and set(line.requests) <= {b"!", b".", b"v", b"c"}


async def test_readers_at_different_speeds_are_all_found():
    sims = SimRfidM1(7, baudrate=38400), SimSl500(baudrate=4800), SimCr500(9, baudrate=115200)
    found = await scan(SimLine(*sims))
    assert {(each.address, each.baudrate) for each in found} == {
        (sim.address, sim.baudrate) for sim in sims
    }


async def test_silent_collisions_at_an_unknown_speed_are_swept_for():
    line = TidyLine(SimRfidM1(4), SimRfidM1(90), baudrate=19200, broadcasts="silent")
    assert places(await scan(line)) == expected(line)


async def test_a_port_that_ignores_speed_gives_each_reader_once_at_its_factory_speed():
    notes = []
    found = await scan(SpeedBlindLine(SimRfidM1(1), SimRfidM1(2), SimSl500()), notes=notes)
    assert [(each.address, each.baudrate) for each in found] == [
        *((1, 115200), (2, 115200), (0x1211, 19200))
    ]
    assert len(notes) == 1 and "several speeds" in notes[0]


@pytest.mark.parametrize("sim", [SimRfidM1, SimSl500, SimAcgDual])
@pytest.mark.parametrize("broadcasts", ["garbled", "all"])
async def test_two_readers_at_one_address_are_a_collision(sim, broadcasts):
    found = await scan(
        TidyLine(sim(5), sim(5), sim(6), baudrate=19200, broadcasts=broadcasts), 19200
    )
    assert [(each.address, each.several) for each in found] == [(5, True), (6, False)]


async def test_readers_beyond_the_likely_addresses_are_a_collision_until_named():
    line = SimLine(SimSl500(0x4000), SimSl500(0x4005), SimSl500(0x400C))
    assert [(each.address, each.several) for each in await scan(line, 19200)] == [(None, True)]
    assert places(await scan(line, 19200, also=[0x4000])) == expected(line)


async def test_a_lone_reader_at_any_address_is_found_despite_anonymous_replies():
    line = SimLine(SimSl500(0xBEEF, anonymous_broadcasts=True))
    assert places(await scan(line, 19200)) == [("sl500", 0xBEEF)]


async def test_a_reader_that_answers_to_anything_is_found_once():
    (found,) = await scan(SimLine(SimCr500(ignores_address=True)), 19200)
    assert (found.address, found.unaddressed) == (0x5152, True)


async def test_a_reader_that_has_no_address_of_its_own_is_found():
    assert places(await scan(SimLine(SimRfidM1(0)), 115200)) == [("rfid-m1", None)]


@pytest.mark.parametrize("delay", [0.025, 0.04, 0.06, 0.1])
async def test_slow_readers_are_found_at_their_own_addresses(delay):
    sims = [
        sim(n, device_time=delay)
        for sim in (SimRfidM1, SimCr500, SimAcgDual)
        for n in (40, 41, 99, 254)
    ]
    line = SimLine(*sims, baudrate=9600)
    assert places(await scan(line, 9600)) == expected(line)


@pytest.mark.parametrize(
    ("fault", "every"),
    [(faults.Noise(), 1), (faults.DropReply(), 20), (faults.FlipBit(), 5), (faults.Split(3), 1)],
)
async def test_a_poor_line_hides_no_reader(fault, every):
    line = SimLine(*map(SimRfidM1, range(1, 25)), *map(SimSl500, range(1, 9)), baudrate=19200)
    line.inject(fault, every=every)
    assert places(await scan(line, 19200)) == expected(line)


@pytest.mark.parametrize("echo", [None, "whole"])
async def test_an_empty_line_has_nothing(echo):
    assert await scan(SimLine(baudrate=9600, echo=echo), 9600) == []


async def test_naming_the_model_sends_no_other_protocol():
    line = SimLine(SimRfidM1(1), sl500 := SimSl500(1), baudrate=19200)
    (found,) = await scan(line, model=busmgr.RfidM1)
    assert (found.baudrate, found.serial_number) == (19200, b"SIM00001")
    assert not sl500.commands


async def test_a_configured_rhmmf1rw_gives_its_product_information():
    line = SimLine(SimRhmmf1rw())
    async with busmgr.open_bus(line, 9600) as bus:
        version = await busmgr.Rhmmf1rw(bus).version()
    assert [each.version for each in await scan(line, 9600)] == [version]


@pytest.mark.parametrize("baudrate", [9600, 115200])
@pytest.mark.parametrize("reading", [0, 1])
@pytest.mark.parametrize("idle_stop", ["?", "S", ""])
@pytest.mark.parametrize("model", [None, busmgr.RfidM1])
async def test_an_acg_in_ascii_mode_hears_no_frame_and_goes_on_as_it_was(
    baudrate, reading, idle_stop, model
):
    sim = SimAcgDualAscii(baudrate=baudrate, stored={Flag.AUTO_START: reading}, idle_stop=idle_stop)
    sim.present(MifareClassic("1EA68671"))
    (found,) = await scan(line := SimLine(sim, echo="joined"), model=model)
    assert (found.model.model, found.baudrate, found.version) == (
        *("acg-dual-ascii", baudrate, "Dual 2.2"),
    )
    assert set(line.requests) <= {b"!", b".", b"v", b"c"}
    assert sim.reading == reading


async def test_a_banner_that_comes_late_is_no_reader():
    line = SimLine(SimRfidM1(1))
    banner = b"\r\nser2net port tcp,2000 device serialdev [115200N81] (Debian GNU/Linux)\r\n\r\n"
    asyncio.get_running_loop().call_later(0.1, lambda: line.host.deliver(banner))
    assert places(await scan(line, 115200)) == expected(line)


async def test_two_acgs_in_ascii_mode_are_a_collision_and_hear_no_frame():
    (found,) = await scan(line := SimLine(SimAcgDualAscii(), SimAcgDualAscii()))
    assert (found.model.model, found.baudrate, found.several) == ("acg-dual-ascii", 9600, True)
    assert set(line.requests) <= {b"!", b".", b"v"}


async def test_every_protocol_swept_at_9600_takes_under_45_s():
    sims = [sim(n) for sim in (SimRfidM1, SimSl500, SimAcgDual) for n in range(1, 250, 23)]
    started = now()
    found = await scan(SimLine(*sims, SimAcgDual(1), baudrate=9600), 9600)
    assert len(found) == len(sims) and sum(each.several for each in found) == 1
    assert now() - started < 45


async def test_an_acg_whose_time_slot_is_lost_is_still_found():
    line = SimLine(SimAcgDual(1), unheard := SimAcgDual(9))
    line.inject(faults.DropReply(), reader=unheard, command="Get ID")
    assert places(await scan(line, model=busmgr.AcgDual)) == expected(line)


async def test_one_lost_request_leaves_no_gap_in_a_run():
    line = SimLine(*map(SimRfidM1, (100, 101, 102)))
    line.inject(faults.DropRequest(), reader=line.readers[1], times=3)  # two are broadcasts
    assert places(await scan(line, 115200, model=busmgr.RfidM1)) == expected(line)
