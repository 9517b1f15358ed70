"""`fast_poll`, and staying online when the settings in force are not those expected."""

import asyncio
from contextlib import asynccontextmanager

import pytest

import busmgr
from busmgr.readers.acg import AcgDual, Flag, Register
from busmgr.sim import MifareClassic, SimAcgDual, SimAcgDualAscii, SimLine, TypeBCard
from tests.benchmarks.blind_doors import ACG, half_lose_power, round_time
from tests.readers.acg.scripts import VERSION, each_mode, played, start_up
from tests.sites import config_for
from tests.support import now, rig, scripted, until

pytestmark = pytest.mark.looptime

UID = "1EA68671"
SEARCH = Register.TAG_TYPES, Register.RESET_OFF_TIME, Register.RESET_RECOVERY_TIME
FAST = dict(zip(SEARCH, (1, 5, 5), strict=True))
SLOWEST = {Register.RESET_OFF_TIME: 255, Register.RESET_RECOVERY_TIME: 255}


def in_force(sim):
    return {register: sim.settings[register] for register in SEARCH}


def eight(**switches):
    return [SimAcgDual(address, **switches) for address in range(1, 9)]


@asynccontextmanager
async def running(sims, line_keys=(), **keys):
    """A manager that has settled. No reader may go offline under it."""
    lines = {"a": SimLine(*sims, baudrate=115200)}
    config = config_for(lines, "", **keys)
    config["lines"]["a"].update(line_keys)
    async with busmgr.Manager.from_dict(config, ports=lines) as site:
        feed = site.events()
        await asyncio.sleep(4)
        yield site
    assert "reader_offline" not in [event.kind async for event in feed]


@each_mode
async def test_the_bytes(mode):
    steps = *start_up(), ("oa|", "OA|"), ("og|0305", "05"), ("og|0405", "05"), ("s|", "!N|")
    async with scripted(*played(mode, [*steps, VERSION]), baudrate=9600) as bus:
        model, address = (busmgr.AcgDualAscii, None) if mode == "ascii" else (AcgDual, 1)
        reader = model(bus, address, fast_poll=True)
        with pytest.raises(busmgr.NoCardError):
            await reader.select()
        await reader.version()


@pytest.mark.parametrize(("readers", "limit"), [(8, 0.25), (32, 0.9)])
async def test_a_round(readers, limit):
    assert await round_time(ACG._replace(readers=readers, baudrate=38400)) <= limit


@pytest.mark.parametrize("seed", range(3))
async def test_half_of_the_line_dies(seed):
    unpolled, reported = await half_lose_power(ACG, seed)
    assert unpolled <= 1.5 and reported <= 20


@pytest.mark.parametrize("boot_time", [0, 0.079, 0.5])
@pytest.mark.parametrize("resting", [False, True], ids=["empty", "a card rests"])
@pytest.mark.parametrize(
    ("make", "line_keys"),
    [
        (eight, {}),
        (eight, {"allowance": 0.25}),
        (lambda: [SimAcgDual(1)], {}),
        (lambda: [SimAcgDualAscii()], {}),
    ],
    ids=["shared", "no timeout", "lone", "ascii"],
)
async def test_it_is_back_soon_after_a_power_dip(make, line_keys, resting, boot_time):
    sim, *_ = sims = make()
    async with running(sims, line_keys, fast_poll=True):
        stored = bytes(sim.eeprom)
        if resting:
            sim.present(MifareClassic(UID))
        await asyncio.sleep(1)
        sim.power_cycle(boot_time)
        await until(lambda: in_force(sim) == FAST, timeout=boot_time + 1)
    assert sim.eeprom == stored and "Write EEPROM" not in sim.commands


@pytest.mark.parametrize("stored", [{}, SLOWEST], ids=["factory", "slowest"])
async def test_a_dip_of_the_whole_line(stored):
    async with running(sims := eight(stored=stored), fast_poll=True):
        for sim in sims:
            sim.power_cycle(0.079)
        await until(lambda: all(in_force(sim) == FAST for sim in sims), 15 if stored else 1.5)
    assert sims[0].line.collisions == 0


async def test_it_outlasts_a_reset_and_a_change_of_mode_and_yields_to_a_later_call():
    async with busmgr.open_bus(SimLine(sim := SimAcgDualAscii()), 9600) as bus:
        door = await busmgr.AcgDualAscii(bus, fast_poll=True).use_binary_mode(3)
        sim.present(TypeBCard(UID))
        assert await door.poll() is None
        await door.include_tag_type("iso14443b")
        assert await door.poll()
        await door.reset()
        assert in_force(sim) == FAST


def test_the_key_must_be_true_or_false():
    with pytest.raises(busmgr.ConfigError, match="fast_poll must be true or false"):
        busmgr.Manager.from_dict(config_for({"a": SimLine(SimAcgDual(1))}, "", fast_poll="no"))


async def test_settings_that_are_stored_and_not_yet_in_force():
    sims = eight()
    for sim in sims:
        for register, value in FAST.items():
            sim.eeprom[register] = value
    async with running(sims) as site:
        assert {door.counters.timeouts for door in site.readers.values()} == {0}


async def test_slow_settings_that_a_dip_brings_in():
    async with running(sims := [SimAcgDual(1), SimAcgDual(2)]) as site:
        for register, value in SLOWEST.items():
            await site.readers["a1"].write_register(register, value)
        sims[0].power_cycle()
        await asyncio.sleep(10)
        assert site.readers["a1"].counters.timeouts <= 1  # the select that the dip cut off


async def test_live_settings_and_then_a_dip():
    async with running(sims := eight()) as site:
        await site.readers["a1"].set_tag_type("iso14443a")
        for register in SEARCH[1:]:
            await site.readers["a1"].set_register(register, 5)
        await asyncio.sleep(3)
        sims[0].power_cycle(0.079)
        await until(lambda: in_force(sims[0]) == FAST, timeout=4)


@pytest.mark.parametrize("model", [SimAcgDual, SimAcgDualAscii])
@pytest.mark.parametrize(
    "left",
    [{Register.TAG_TYPES: 2}, FAST, {Register.RESET_RECOVERY_TIME: 0x50}, {"field": False}],
    ids=["type B only", "fast_poll", "slower", "field off"],
)
async def test_what_an_earlier_program_left_in_force(model, left):
    sim = model()
    stored = sim.settings
    sim.field.switch(left.get("field", True))
    for register in left.keys() - {"field"}:
        sim.settings = sim.settings.changed(register, left[register])
    async with running([sim]) as site:
        assert sim.settings == stored
        sim.present(MifareClassic(UID))
        await until(lambda: site.card_at("a1"), timeout=1)


async def test_a_restart_that_would_hide_cards_is_made_good_within_a_second_or_so():
    sims = eight(stored=FAST | {Register.TAG_TYPES: 2})
    async with running(sims, fast_poll=True) as site:
        sims[0].power_cycle()
        sims[0].present(MifareClassic(UID))
        await until(lambda: site.card_at("a1"), timeout=1.6)


async def test_a_login_waits_for_the_selection_timeout():
    async with rig(SimAcgDual(stored={Register.SELECTION_TIMEOUT_A: 0xFF}), allowance=0) as r:
        await r.door.version()
        began = now()
        with pytest.raises(busmgr.NoCardError):
            await r.door.authenticate_transport(4)
        assert now() - began > 0.077


async def test_the_recovery_multiplier_is_left_as_it_is_stored():
    sim = SimAcgDual(stored={Flag.RECOVERY_MULTIPLIER: 3})
    async with running([sim], fast_poll=True):
        assert sim.settings.field_reset_time == 0.025
