"""Random lines, and the faults that come and go on them."""

import asyncio
import math
from dataclasses import dataclass

from busmgr.sim import faults
from tests.campaign.record import Door, WatchedLine
from tests.models import VARIANTS
from tests.support import now

FAIR, STORMY = 0.005, 0.04
"""The chance of each kind of fault in each exchange."""
RECOVERY = 15.0
"""How long a reader has, once its troubles end, before it must be seeing cards again."""
_SPEEDS = (9600, 19200, 57600, 115200)


@dataclass(frozen=True)
class RandomLate(faults.Fault):
    longest: float

    def distort(self, reply, reader, random):
        return faults.Late(random.uniform(0, self.longest)).distort(reply, reader, random)


class RandomNoise(faults.Fault):
    def distort(self, reply, reader, random):
        before, after = random.choices([b"", b"\x00", b"\xff", b"\x02", b"\xaa"], k=2)
        return faults.Noise(before, after).distort(reply, reader, random)


class PromptStray(faults.Stray):
    """Held up, a copy of another reader's frame would be a replay attack, not a fault."""

    def distort(self, reply, reader, random):
        held_up = reply[0].pause > 0.03 or reader.line._busy_until.get(reader, 0) > now()
        return reply if held_up else super().distort(reply, reader, random)


class Weather:
    """One line: its readers, and what it does to them."""

    def __init__(self, name, choose, findings, variants=VARIANTS):
        self._choose = choose
        first = choose.choice(variants)
        handle = first.sim().handle
        baudrate = choose.choice([speed for speed in _SPEEDS if speed in handle.baudrates])
        chosen = [first]
        if handle.addresses:
            mates = [v for v in variants if _can_share(v.sim().handle, baudrate)]
            chosen += choose.choices(choose.choice([chosen, mates]), k=choose.randrange(5))
        sims = [v.sim(n) if handle.addresses else v.sim() for n, v in enumerate(chosen, 1)]
        echo = choose.choice([None, None, None, "whole", "bytewise", "joined"])
        self.line = WatchedLine(
            findings, *sims, baudrate=baudrate, echo=echo, name=name, seed=choose.random()
        )
        self.description = f"{name}: {[v.name for v in chosen]}, {baudrate} baud, echo {echo}"
        self._faults = [
            faults.DropRequest(),
            faults.DropReply(),
            faults.Split(),
            faults.Truncate(),
            RandomNoise(),
            RandomLate(1.0),
        ]
        # Where a protocol cannot detect a fault, half the lines get it, and only UIDs are checked.
        anonymous = not all(variant.names_sender for variant in chosen)
        unchecked = not all(variant.has_checksum for variant in chosen)
        self._losses_are_dear = anonymous
        trusted = not (anonymous or unchecked) or choose.random() < 0.5
        if not (anonymous and trusted):
            self._faults += [PromptStray(), faults.Babble(0.1)]
        if not (unchecked and trusted):
            self._faults.append(faults.FlipBit())
        self.doors = [Door(f"{name}-{n}", sim, trusted, RECOVERY) for n, sim in enumerate(sims, 1)]

    async def run(self):
        choose = self._choose
        troubles = self._storm, self._power_cut, self._restart, self._unplug, self._snatch_cards
        self._inject(FAIR)
        while True:
            await asyncio.sleep(choose.uniform(2, 50))
            await choose.choice(troubles)()

    def _inject(self, chance):
        return [self.line.inject(fault, chance=chance) for fault in self._faults]

    async def _storm(self):
        injections = self._inject(STORMY)
        await self._suffer(self.doors, self._choose.uniform(2, 15))
        for injection in injections:
            injection.stop()

    async def _snatch_cards(self):
        injection = self.line.inject(faults.PullCard(), chance=0.02)
        await asyncio.sleep(self._choose.uniform(2, 15))
        injection.stop()

    async def _power_cut(self):
        doors = self._choose.sample(self.doors, self._choose.randint(1, len(self.doors)))
        for door in doors:
            door.sim.power_off()
        # Each call to a dead ACG costs its neighbours half a second, which can hide a tap.
        slowed = self.doors if self._losses_are_dear else doors
        await self._suffer(slowed, self._choose.uniform(0.1, 15))
        for door in doors:
            door.sim.power_on(boot_time=self._choose.uniform(0, 2))
        self.line.disturb(now() + 3)

    async def _restart(self):
        """So brief that no request need go unanswered."""
        door = self._choose.choice(self.doors)
        door.sim.power_cycle(boot_time=self._choose.choice([0, 0.01, 0.3]))
        self.line.disturb(now() + 1)
        await self._suffer([door], 0)

    async def _unplug(self):
        self.line.unplug()
        self.line.disturb(now() + 1)
        await self._suffer(self.doors, self._choose.uniform(0, 5))
        self.line.plug()

    async def _suffer(self, doors, seconds):
        for door in doors:
            door.sick_until = math.inf
        await asyncio.sleep(seconds)
        for door in doors:
            door.sick_until = now() + RECOVERY


def _can_share(handle, baudrate):
    return handle.addresses and baudrate in handle.baudrates
