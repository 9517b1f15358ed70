"""One seed: a random site under `Manager`, in virtual time, and the verdict on it."""

import asyncio
import gc
import math
import os
from collections import Counter
from dataclasses import dataclass
from random import Random

import structlog

import busmgr
from busmgr.readers.presence import POLLS_TO_LEAVE
from busmgr.service.tasks import cancel_all
from tests.campaign.callers import Callers
from tests.campaign.gateway import closing_resets
from tests.campaign.record import Findings
from tests.campaign.visitors import Visitors
from tests.campaign.weather import EVERY_VARIANT, Weather, count_polls
from tests.sites import config_for
from tests.support import in_virtual_time, now


@dataclass
class Verdict:
    seed: int
    lines: list[str]
    findings: Findings
    totals: Counter

    def __str__(self):
        broken = [f"{promise}: {story}" for promise, story in self.findings[:5]]
        return "\n  ".join([f"seed {self.seed}", *self.lines, *broken])


def run(seed, seconds=120, variants=EVERY_VARIANT, focus=()):
    findings = Findings()
    closing_resets()
    structlog.configure(processors=[lambda _, __, record: _inspect(record, findings)])
    before = _footprint()
    verdict = in_virtual_time(_play(seed, seconds, variants, focus, findings))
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


async def _play(seed, seconds, variants, focus, findings):
    asyncio.get_running_loop().set_exception_handler(
        lambda _, context: findings.append(("no crash", repr(context)))
    )
    choose = Random(seed)
    lines = [Weather(f"line{n}", choose, findings, variants) for n in range(choose.randint(1, 2))]
    visitors = Visitors(choose, findings)
    doors = {door.name: door for weather in lines for door in weather.doors}
    manager = _manager_for(lines, doors)
    callers = Callers(manager, list(doors.values()), visitors, choose, findings)
    for door in doors.values():
        count_polls(door, manager.readers[door.name])
        if door.sees_a_field and choose.random() < 0.3:
            visitors.leave_lying(door)
    async with manager, asyncio.TaskGroup() as group:
        jobs = [_listen(manager, doors, visitors, findings)]
        jobs += [weather.run(manager, visitors, focus) for weather in lines]
        for door in doors.values():
            jobs += [visitors.visit(door), callers.call(door, focus), callers.call(door, focus)]
        tasks = list(map(group.create_task, jobs))
        await asyncio.sleep(seconds)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await cancel_all(list(callers.stragglers))
    left = asyncio.all_tasks() - {asyncio.current_task()}
    findings.check(not left, "nothing left behind", left)
    totals = callers.outcomes + _audit_taps(visitors.taps, findings)
    totals += _audit_debits(visitors.badges.values(), findings)
    for bus in manager.lines.values():
        totals += Counter(exchanges=bus.counters.exchanges, timeouts=bus.counters.timeouts)
    return Verdict(seed, [weather.description for weather in lines], findings, totals)


def _manager_for(lines, doors):
    ports = {weather.line.name: weather.line for weather in lines}
    config = config_for(ports, "-")
    for name, door in doors.items():
        config["readers"][name] |= door.keys
    return busmgr.Manager.from_dict(config, ports=ports, trace=True)


async def _listen(manager, doors, visitors, findings):
    async for event in manager.events():
        findings.check_for_keys(repr(event))
        if isinstance(event, busmgr.ReaderOnline | busmgr.LineUp):
            for door in doors.values():
                if door.name.startswith(getattr(event, "reader", event.line)):
                    door.polls_at_return = door.polls
        elif isinstance(event, busmgr.CardArrived) and (
            tap := visitors.tap_seen_at(event.reader, event.uid, event.partial)
        ):
            _check_arrival(event, tap, findings)


def _check_arrival(event, tap, findings):
    door = tap.door
    story = f"{tap.kind} {event.uid} at {door.name}, there from {tap.began} to {tap.ended} s"
    # A new handle knows nothing of what the old one saw, and a blind reader sees a card go.
    forgotten = tap.first_seen < door.blind_until or tap.interrupted
    findings.check(not tap.arrivals or forgotten, "reported once", f"again {story}")
    tap.arrivals, tap.first_seen = tap.arrivals + 1, min(tap.first_seen, now())
    polls = door.polls - door.polls_at_return
    if event.already_present:
        findings.check(
            polls <= POLLS_TO_LEAVE + 1 or not door.sees_a_field,
            "already present",
            f"marked {story}",
        )
    else:
        findings.check(tap.kind != "resting" or door.polls > 1, "already present", f"fresh {story}")


def _audit_taps(taps, findings):
    totals = Counter()
    for tap in taps:
        who = f"{tap.badge.card.uid} at {tap.door.name} from {tap.began:.3f} to {tap.ended:.3f} s"
        findings.check(tap.arrivals or not tap.must_be_seen, "reported once", f"missed {who}")
        totals.update(["taps", f"{tap.kind} taps"])
        totals["taps that must be seen"] += tap.must_be_seen
        if 0.5 <= tap.ended - tap.began < math.inf and tap.kind != "wallet":
            totals["taps of 0.5 s or more"] += 1
            totals["taps of 0.5 s or more that were seen"] += tap.arrivals > 0
    return totals


def _audit_debits(badges, findings):
    totals = Counter()
    for badge in (each for each in badges if not each.is_phone):
        who = f"{badge.card.uid} at {list(badge.taps)}"
        explained = 0 <= badge.spent < badge.amount(len(badge.debits))
        findings.check(explained, "debited once", f"{who} paid {badge.spent}, for another card")
        for debit, allowed in enumerate(badge.debits):
            applied = badge.times_applied(debit)
            story = f"debit {debit} of {who} was applied {applied} times, not {list(allowed)}"
            findings.check(applied in allowed, "debited once", story)
        totals += Counter(debits=len(badge.debits), carried_cards=len(badge.taps) > 1)
    return totals
