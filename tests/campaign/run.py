"""One seed: a random site under `Manager`, in virtual time, and the verdict on it."""

import asyncio
import gc
import os
from collections import Counter
from dataclasses import dataclass
from random import Random

import structlog

from busmgr import CardArrived
from tests.campaign.crowd import Crowd
from tests.campaign.record import Findings
from tests.campaign.weather import Weather
from tests.models import VARIANTS
from tests.sites import manager_for
from tests.support import in_virtual_time, now

STALEST_ARRIVAL = 5.0


@dataclass
class Verdict:
    seed: int
    lines: list[str]
    findings: Findings
    totals: Counter

    def __str__(self):
        broken = [f"{promise}: {story}" for promise, story in self.findings[:5]]
        return "\n  ".join([f"seed {self.seed}", *self.lines, *broken])


def run(seed, seconds=120, variants=VARIANTS):
    findings = Findings()
    structlog.configure(processors=[lambda _, __, record: _inspect(record, findings)])
    before = _footprint()
    verdict = in_virtual_time(_play(seed, seconds, variants, findings))
    structlog.reset_defaults()
    if leaked := _footprint() - before:
        findings.append(("nothing left behind", f"{dict(leaked)} outlived the site"))
    return verdict


def _inspect(record, findings):
    findings.check_for_keys(repr(record))
    findings.check("exception" not in record, "no crash", record)
    raise structlog.DropEvent


def _footprint():
    """Open descriptors, and live objects by class."""
    gc.collect()
    kinds = Counter(map(type, gc.get_objects()))
    ours = {kind.__name__: n for kind, n in kinds.items() if _lives_with_a_site(kind)}
    return Counter(ours, descriptors=len(os.listdir("/proc/self/fd")))  # noqa: PTH208


def _lives_with_a_site(kind):
    return str(kind.__module__).startswith(("busmgr.bus.", "busmgr.service.", "busmgr.sim."))


async def _play(seed, seconds, variants, findings):
    asyncio.get_running_loop().set_exception_handler(
        lambda _, context: findings.append(("no crash", repr(context)))
    )
    choose = Random(seed)
    lines = [Weather(f"line{n}", choose, findings, variants) for n in range(choose.randint(1, 2))]
    crowd = Crowd(choose, findings)
    manager = manager_for([weather.line for weather in lines], trace=True)
    async with manager, asyncio.TaskGroup() as group:
        tasks = [group.create_task(_listen(manager, crowd, findings))]
        for weather in lines:
            tasks.append(group.create_task(weather.run()))
            for door in weather.doors:
                callers = [crowd.call(door, manager.readers[door.name]) for _ in range(2)]
                tasks += map(group.create_task, [crowd.visit(door), *callers])
        await asyncio.sleep(seconds)
        for task in tasks:
            task.cancel()
    left = asyncio.all_tasks() - {asyncio.current_task()}
    findings.check(not left, "nothing left behind", left)
    totals = crowd.outcomes + _audit(crowd.taps.values(), findings)
    for bus in manager.lines.values():
        totals += Counter(exchanges=bus.counters.exchanges, timeouts=bus.counters.timeouts)
    return Verdict(seed, [weather.description for weather in lines], findings, totals)


async def _listen(manager, crowd, findings):
    async for event in manager.events():
        findings.check_for_keys(repr(event))
        if not isinstance(event, CardArrived):
            continue
        if tap := crowd.tap_seen_at(event.reader, event.uid, event.partial):
            tap.arrivals += 1
            story = f"{event.uid} at {event.reader}, there from {tap.began} to {tap.ended} s"
            findings.check(tap.arrivals == 1, "reported once", f"again {story}")
            findings.check(now() < tap.ended + STALEST_ARRIVAL, "right door", f"stale {story}")


def _audit(taps, findings):
    totals = Counter()
    for tap in taps:
        who = f"{tap.card.uid} at {tap.door.name} from {tap.began:.3f} to {tap.ended:.3f} s"
        findings.check(tap.arrivals or not tap.must_be_seen, "reported once", f"missed {who}")
        for debit, allowed in enumerate(tap.debits):
            applied = tap.times_applied(debit)
            story = f"debit {debit} of {who} was applied {applied} times, not {list(allowed)}"
            findings.check(applied in allowed, "debited once", story)
        totals += Counter(taps=1, long_taps=tap.must_be_seen, debits=len(tap.debits))
    return totals
