"""`make bench`: every speed target, as a ratio within this one run or in virtual time.

Name groups to run only those.
"""

import asyncio
import os
import platform
import sys
from importlib.metadata import version
from statistics import median

from tests.benchmarks import blind_doors, exchange_cost, osdp, scan_time, sites, thousand_doors
from tests.benchmarks.blind_doors import ACG, RFID_M1, SL500
from tests.support import in_virtual_time


def report(measure, target, met, figures):
    print(f"{'met   ' if met else 'MISSED'} {measure} ({target}): {figures}", flush=True)


def doors():
    for layout in RFID_M1, SL500, ACG:
        runs = [in_virtual_time(blind_doors.half_lose_power(layout, seed)) for seed in range(12)]
        unpolled, reported = map(max, zip(*runs, strict=True))
        met = unpolled <= 1.5 and reported <= 20
        figures = f"unpolled for {unpolled:.2f} s, reported in {reported:.1f} s"
        report(f"Half of {layout} lose power", "1.5 s and 20 s", met, figures)
        ratio = in_virtual_time(blind_doors.commands_to_the_dead(layout))
        report(
            "  and the round under commands to the dead", "1.25x", ratio <= 1.25, f"{ratio:.2f}x"
        )
    for readers, target in (8, 0.25), (32, 0.9):
        seconds = in_virtual_time(blind_doors.round_time(layout := ACG._replace(readers=readers)))
        report(f"A round of {layout}", f"{target} s", seconds <= target, f"{seconds:.2f} s")
    rounds = in_virtual_time(blind_doors.tap_to_green(RFID_M1))
    report(f"Tap to green, p99, {RFID_M1}", "1.3 rounds", rounds <= 1.3, f"{rounds:.2f}")


def scan():
    target = f"{scan_time.SHOWN_WITHIN:g} s and {scan_time.DONE_WITHIN:g} s"
    for model, (shown, done) in scan_time.scan_times().items():
        met = shown <= scan_time.SHOWN_WITHIN and done <= scan_time.DONE_WITHIN
        report(
            f"Scan for one {model}", target, met, f"shown in {shown:.1f} s, done in {done:.1f} s"
        )


def cost():
    ours, theirs, ratio = asyncio.run(exchange_cost.cpu_against_pymodbus())
    figures = f"{ratio:.2f}x, {ours * 1e6:.0f} against {theirs * 1e6:.0f} us"
    report("CPU per empty poll, against pymodbus", "at most 0.5x", ratio <= 0.5, figures)

    ours, theirs, ratio, bare = asyncio.run(exchange_cost.rate_against_blocking())
    figures = f"{ratio:.3f}x, {ours:.1f} against {theirs:.1f}; a bare callback {bare:.3f}x"
    report("Exchanges a second, against a blocking loop", "at least 0.98x", ratio >= 0.98, figures)
    cold, hot = (asyncio.run(exchange_cost.turnaround(paced=paced)) for paced in (True, False))
    print(f"       reply to request: {cold * 1e6:.0f} us after a wait, {hot * 1e6:.0f} us without")


def line():
    pace, revival = asyncio.run(sites.dead_readers())
    report("Pace with 8 of 32 dead", "at least 1.0x", pace >= 1, f"{pace:.2f}x")
    report("Slowest revival", "within 15 s", revival <= 15, f"{revival:.1f} s")

    ahead, polls = asyncio.run(sites.led_on_a_full_line())
    figures = f"{ahead}; median call {polls:.2f} empty polls, its own exchange included"
    report("Exchanges ahead of an LED command", "at most 1", ahead <= 1, figures)


def thousands():
    for lines in 32, 64:
        ours, bare = thousand_doors.turns(lines)
        rounds, cores, memory, _ = map(median, zip(*ours, strict=True))
        met = rounds <= 1.5 and cores <= 1 and memory * 2**20 <= 100e6
        figures = f"{rounds:.2f}x, {cores:.2f} cores, {memory:.0f} MiB"
        measure = f"{lines * thousand_doors.READERS:,} readers, p99 tap to event"
        report(measure, "at most 1.5x, 1 core, 100 MB", met, figures)
        for name, runs in ("busmgr", ours), ("a bare callback", bare):
            each = ", ".join(f"{run.rounds:.2f}x ({run.stolen:.0%})" for run in runs)
            print(f"       each run (and CPU stolen by the host), {name}: {each}", flush=True)


def secure_channel():
    it = asyncio.run(osdp.measure())
    figures = f"{it.share_of_limit:.2f}x, {it.polls_a_second:.0f} polls a second"
    report("8 secure OSDP readers, against the wire", "0.9x", it.share_of_limit >= 0.9, figures)
    figures = f"{it.cpu_ratio:.2f}x, {it.cpu * 1e6:.0f} against {it.their_cpu * 1e6:.0f} us"
    report("CPU per secure poll, against libosdp", "under 1x", it.cpu_ratio < 1, figures)


def growth():
    cpu, few, many = asyncio.run(sites.scaling())
    report("CPU per exchange at ten times the readers", "flat", cpu < 1.15, f"{cpu:.2f}x")
    figures = f"{many / few:.2f}x, {many / 1024:.1f} KiB"
    report("Memory per reader at ten times the readers", "flat", many < 1.15 * few, figures)


GROUPS = {
    group.__name__: group for group in (doors, scan, cost, line, thousands, secure_channel, growth)
}

if __name__ == "__main__":
    print(
        f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores, "
        f"pymodbus {version('pymodbus')}"
    )
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
