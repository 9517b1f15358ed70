"""`make bench`: every speed target, as a ratio within this one run."""

import asyncio
import os
import platform
from importlib.metadata import version
from statistics import median

from tests.benchmarks import exchange_cost, sites, thousand_doors


def report(measure, target, met, figures):
    print(f"{'met   ' if met else 'MISSED'} {measure} ({target}): {figures}", flush=True)


def main():
    print(
        f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores, "
        f"pymodbus {version('pymodbus')}"
    )
    ours, theirs, ratio = asyncio.run(exchange_cost.cpu_against_pymodbus())
    figures = f"{ratio:.2f}x, {ours * 1e6:.0f} against {theirs * 1e6:.0f} us"
    report("CPU per empty poll, against pymodbus", "at most 0.75x", ratio <= 0.75, figures)

    ours, theirs, ratio, bare = asyncio.run(exchange_cost.rate_against_blocking())
    figures = f"{ratio:.3f}x, {ours:.1f} against {theirs:.1f}; a bare callback {bare:.3f}x"
    report("Exchanges a second, against a blocking loop", "at least 0.98x", ratio >= 0.98, figures)
    cold, hot = (asyncio.run(exchange_cost.turnaround(paced=paced)) for paced in (True, False))
    print(f"       reply to request: {cold * 1e6:.0f} us after a wait, {hot * 1e6:.0f} us without")

    pace, revival = asyncio.run(sites.dead_readers())
    report("Pace with 8 of 32 dead", "at least 1.0x", pace >= 1, f"{pace:.2f}x")
    report("Slowest revival", "within 15 s", revival <= 15, f"{revival:.1f} s")

    ahead, polls = asyncio.run(sites.led_on_a_full_line())
    figures = f"{ahead}; median call {polls:.2f} empty polls, its own exchange included"
    report("Exchanges ahead of an LED command", "at most 1", ahead <= 1, figures)

    ours, bare = thousand_doors.turns()
    rounds, cores, memory, _ = map(median, zip(*ours, strict=True))
    met = rounds <= 1.5 and cores <= 1 and memory * 2**20 <= 100e6
    figures = f"{rounds:.2f}x, {cores:.2f} cores, {memory:.0f} MiB"
    report("1,024 readers, p99 tap to event", "at most 1.5x, 1 core, 100 MB", met, figures)
    for name, runs in ("busmgr", ours), ("a bare callback", bare):
        each = ", ".join(f"{run.rounds:.2f}x ({run.stolen:.0%})" for run in runs)
        print(f"       each run (and CPU stolen by the host), {name}: {each}", flush=True)

    cpu, few, many = asyncio.run(sites.scaling())
    report("CPU per exchange at ten times the readers", "flat", cpu < 1.15, f"{cpu:.2f}x")
    figures = f"{many / few:.2f}x, {many / 1024:.1f} KiB"
    report("Memory per reader at ten times the readers", "flat", many < 1.15 * few, figures)


if __name__ == "__main__":
    main()
