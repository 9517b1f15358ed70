"""Reloads, and the watchdog's view of a line, in virtual time."""

import asyncio

import pytest

from busmgr import Manager
from busmgr.service.config import SiteConfig
from busmgr.service.systemd import Systemd
from busmgr.service.tasks import cancel_all
from busmgr.sim import MifareClassic, SimLine, SimRfidM1

pytestmark = pytest.mark.looptime

BEFORE = {"front": ("a", 1), "back": ("a", 2), "gate": ("b", 1)}


def config(readers, **keys_of_a):
    return SiteConfig(
        lines={
            line: {"port": line, **(keys_of_a if line == "a" else {})}
            for line, _ in readers.values()
        },
        readers={
            name: {"line": line, "model": "rfid-m1", "address": address}
            for name, (line, address) in readers.items()
        },
    )


@pytest.fixture
def lines():
    lines = {name: SimLine(*map(SimRfidM1, (1, 2, 3))) for name in "ab"}
    for name, line in lines.items():
        for sim in line.readers:
            sim.present(MifareClassic(f"{name}{sim.address}" * 4))
    return lines


@pytest.mark.parametrize(
    ("after", "cards"),
    [
        (config(BEFORE, retries=5), []),
        (config({**BEFORE, "side": ("a", 3)}), ["card_arrived side"]),
        (config({"porch": ("a", 1), "gate": ("b", 1)}), []),
        (config({**BEFORE, "front": ("a", 2), "back": ("a", 1)}), []),
        (config({**BEFORE, "front": ("a", 3)}), ["card_left front", "card_arrived front"]),
        (config({"gate": ("b", 1)}), []),
    ],
    ids=["retimed", "added", "renamed", "swapped", "readdressed", "line removed"],
)
async def test_a_reload_announces_only_new_cards_and_leaves_other_lines_alone(lines, after, cards):
    async with Manager(config(BEFORE), ports=lines) as site:
        await asyncio.sleep(1)
        _, events, gate = site.events(), site.events(), site.readers["gate"]
        exchanges = gate.counters.exchanges
        await site.reload(after)
        await asyncio.sleep(2)
        assert gate.counters.exchanges >= exchanges + 2 * 39 and site.readers["gate"] is gate
        assert (site.readers.keys(), site.lines.keys()) == (
            after.readers.keys(),
            after.lines.keys(),
        )
        assert all(reader.online for reader in site.readers.values())
    seen = [event async for event in events]
    assert [f"{it.kind} {it.reader}" for it in seen if it.kind.startswith("card")] == cards
    assert {event.line for event in seen} <= {"a"}


async def test_a_reader_moved_to_another_line_keeps_its_card(lines):
    async with Manager(config(BEFORE), ports=lines) as site:
        await asyncio.sleep(1)
        _, events = site.events(), site.events()
        lines["b"].readers[1].remove()
        lines["b"].readers[1].present(MifareClassic("A2A2A2A2"))
        await site.reload(config({**BEFORE, "back": ("b", 2)}))
        await asyncio.sleep(1)
    assert {event.kind async for event in events} == {"reader_online"}


async def test_the_watchdog_is_fed_through_outages_but_not_through_a_hang(lines):
    async def pings_after(seconds):
        await asyncio.sleep(seconds)
        pings.clear()
        await asyncio.sleep(10)
        return len(pings)

    systemd, pings = Systemd({"NOTIFY_SOCKET": "unused", "WATCHDOG_USEC": "4000000"}), []
    systemd._notify = pings.append
    async with Manager(config(BEFORE), ports=lines) as site:
        feeding = asyncio.create_task(systemd.feed_watchdog(lambda: site.stalled_lines))
        lines["a"].unplug()
        lines["b"].readers[0].power_off()
        assert await pings_after(100.5) == 10
        site.readers["gate"].poll = asyncio.Event().wait
        assert await pings_after(40) == 0
        await cancel_all([feeding])
