"""`make plot`: tap-to-event time against readers on a line, for each model, in virtual time."""

import asyncio
from pathlib import Path
from random import Random
from statistics import quantiles

import matplotlib.pyplot as plt

from busmgr import CardArrived, CardLeft, Manager
from busmgr.sim import MifareClassic, SimLine
from tests.campaign.record import CHANNEL_KEY
from tests.campaign.weather import OSDP
from tests.models import MODELS
from tests.sites import config_for
from tests.support import in_virtual_time, now

READERS = (1, 2, 4, 8, 12, 16, 24, 32)
TAPS = 200
PLOT = Path(__file__).parents[2] / "docs" / "sizing.png"


async def p99_of_taps(variant, keys, baudrate, count):
    choose, delays = Random(0), []
    addressed = variant.sim().handle.addresses
    sims = [variant.sim(n) if addressed else variant.sim() for n in range(1, count + 1)]
    lines = {"a": SimLine(*sims, baudrate=baudrate)}
    async with Manager.from_dict(config_for(lines, "", **keys), ports=lines) as manager:
        events = manager.events()

        async def next_of(kind):
            while not isinstance(await anext(events), kind):
                pass

        await asyncio.sleep(10)
        for number in range(1, TAPS + 1):
            await asyncio.sleep(choose.uniform(0, 0.5))
            sim, tapped = choose.choice(sims), now()
            sim.present(MifareClassic(number.to_bytes(4)))
            await next_of(CardArrived)
            delays.append(now() - tapped)
            sim.remove()
            await next_of(CardLeft)
    return 1000 * quantiles(delays, n=100, method="inclusive")[98]


def setups():
    """Each model at its defaults, and the ACG also as a shared line would have it."""
    for variant in sorted([*MODELS, OSDP[0]], key=lambda variant: variant.name):
        model = variant.sim().handle.model
        yield model, variant, {"key": CHANNEL_KEY} if model == "osdp" else {}
        if model == "acg-dual":
            yield f"{model}, fast_poll", variant, {"fast_poll": True}


def main():
    figure, axes = plt.subplots(figsize=(9, 4.6), layout="constrained")
    print("| Model | Baud |", " | ".join(map(str, READERS)), "|")
    for number, (name, variant, keys) in enumerate(setups()):
        handle = variant.sim().handle
        counts = READERS if handle.addresses else READERS[:1]
        speeds = {handle.factory_baudrate, min(115200, max(handle.baudrates))}
        for baudrate in sorted(speeds) if handle.addresses else [handle.factory_baudrate]:
            times = [in_virtual_time(p99_of_taps(variant, keys, baudrate, n)) for n in counts]
            print(f"| {name} | {baudrate} |", *(f"{ms:.0f} |" for ms in times), flush=True)
            axes.plot(
                counts,
                times,
                color=f"C{number}",
                marker="osD^v+xp"[number % 8],
                fillstyle="none",
                linestyle="-" if baudrate == handle.factory_baudrate else "--",
                label=f"{name}, {baudrate} baud",
            )
    axes.set(xlabel="Readers on the line", ylabel="Tap to event, 99th percentile (ms)")
    axes.set(xticks=READERS, yscale="log", title="Simulated readers")
    ticks = [50, 100, 200, 500, 1000, 2000, 5000, 10000]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(title="solid: factory speed", fontsize="small", loc="outside right upper")
    figure.savefig(PLOT, dpi=100)


if __name__ == "__main__":
    main()
