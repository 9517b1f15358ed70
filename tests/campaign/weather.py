"""Random lines, and the faults that come and go on them."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import busmgr
from busmgr.sim import SimOsdp, faults
from tests.campaign.gateway import GatewayLine
from tests.campaign.record import CHANNEL_KEY, Door, WatchedLine, narrowed
from tests.models import VARIANTS, Variant
from tests.support import now

FAIR, STORMY = 0.005, 0.04
"""The chance of each kind of fault in each exchange."""
RECOVERY = 15.0
"""How long a reader has, once its troubles end, before it must be seeing cards again."""
LONG_ENOUGH, LONG_ENOUGH_BEHIND_A_GATEWAY, LONG_ENOUGH_BESIDE_AN_ACG = 3.0, 5.0, 7.0
BLIND_AFTER_A_RESTART = 2.0
"""For how long, once it has booted, its polls may find nothing."""
OSDP = [Variant("osdp", partial(SimOsdp, key=CHANNEL_KEY)), Variant("osdp-plain", SimOsdp)]
EVERY_VARIANT = [*VARIANTS, *OSDP]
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
        held_up = reply[0].pause > 0.2 or reader.line._busy_until.get(reader, 0) > now()
        return reply if held_up else super().distort(reply, reader, random)


class Weather:
    """One line: its readers, and what it does to them."""

    def __init__(self, name, choose, findings, variants):
        self._choose = choose
        first = choose.choice(variants)
        handle = first.sim().handle
        baudrate = choose.choice([speed for speed in _SPEEDS if speed in handle.baudrates])
        chosen = [first]
        if handle.addresses:
            mates = [
                v
                for v in variants
                if _can_share(v.sim().handle, baudrate) and (v in OSDP) == (first in OSDP)
            ]
            chosen += choose.choices(choose.choice([chosen, mates]), k=choose.randrange(5))
        sims = [v.sim(n) if handle.addresses else v.sim() for n, v in enumerate(chosen, 1)]
        echo = choose.choice([None, None, None, "whole", "bytewise", "joined"])
        self.line = choose.choice([WatchedLine, WatchedLine, GatewayLine])(
            findings, *sims, baudrate=baudrate, echo=echo, name=name, seed=choose.random()
        )
        self.description = f"{name}: {[v.name for v in chosen]}, {baudrate} baud, echo {echo}"
        self.description += ", behind a gateway" * self.line.is_gateway
        self._findings, self._neighbour = findings, first if handle.addresses else None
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
        trusted = not (anonymous or unchecked) or choose.random() < 0.5
        if not (anonymous and trusted):
            self._faults += [PromptStray(), faults.Babble(0.1)]
        if not (unchecked and trusted):
            self._faults.append(faults.FlipBit())
        self._strangers_are_harmless = not (anonymous and trusted)
        long_enough = LONG_ENOUGH_BEHIND_A_GATEWAY if self.line.is_gateway else LONG_ENOUGH
        long_enough = LONG_ENOUGH_BESIDE_AN_ACG if anonymous else long_enough
        self.doors = [
            Door(f"{name}-{n}", sim, trusted, long_enough, self._keys_for(sim), RECOVERY)
            for n, sim in enumerate(sims, 1)
        ]

    def _keys_for(self, sim):
        keys = {"leave_after": self._choose.choice([0, 1.5]), **security_of(sim)}
        return (
            keys | {"fast_poll": self._choose.random() < 0.5}
            if sim.handle.protocol == "acg"
            else keys
        )

    async def run(self, manager, visitors, focus):
        choose, self._manager, self._visitors = self._choose, manager, visitors
        troubles = [self._storm, self._power_cut, self._restart, self._unplug, self._snatch_cards]
        troubles += [self._replace_handle] + [self._stall] * 4 * self.line.is_gateway
        if self._neighbour and self._strangers_are_harmless:
            troubles.append(self._second_controller)
        troubles = narrowed(troubles, focus)
        self._inject(FAIR)
        while True:
            await asyncio.sleep(choose.uniform(2, 10 if focus else 40))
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
            door.blind_until = math.inf
        await self._suffer(doors, self._choose.uniform(0.1, 15))
        for door in doors:
            self._boot(door, self._choose.uniform(0, 2))

    async def _restart(self):
        """So brief that no request need go unanswered."""
        door = self._choose.choice(self.doors)
        door.sim.power_off()
        self._boot(door, self._choose.choice([0, 0.01, 0.3]))
        await self._suffer([door], 0)

    def _boot(self, door, seconds):
        door.sim.power_on(boot_time=seconds)
        door.blind_until = now() + seconds + BLIND_AFTER_A_RESTART
        self.line.disturb(now() + 3)

    async def _stall(self):
        seconds = self._choose.uniform(0.3, 12)
        await asyncio.gather(self.line.stall(seconds), self._suffer(self.doors, seconds))

    async def _replace_handle(self):
        """Its waiting calls must go with it."""
        door, manager = self._choose.choice(self.doors), self._manager
        keys = manager.config.readers[door.name].model_dump(exclude_none=True)
        calls = [asyncio.create_task(manager.readers[door.name].version()) for _ in range(4)]
        await manager.remove_reader(door.name)
        waiting = [call for call in calls if not call.done()]
        outcomes = await asyncio.gather(*waiting, *calls, return_exceptions=True)
        done = sum(isinstance(outcome, str) for outcome in outcomes[: len(waiting)])
        self._findings.check(done <= 1, "right order", f"{done} calls outlived {door.name}")
        door.blind_until = math.inf
        await self._suffer([door], 0.1)
        count_polls(door, await manager.add_reader(door.name, **keys))
        door.blind_until, door.polls_at_return = now() + 0.001, door.polls

    async def _second_controller(self):
        """It polls a reader of its own, with a card on it, and each of us hears both's replies."""
        line, stranger = self.line, self._neighbour.sim(9)
        line.add(stranger).present(self._visitors.new_badge().card)

        async def poll():
            async with busmgr.open_bus(_SecondClient(line), line.baudrate) as bus:
                handle = stranger.handle(bus, 9, **security_of(stranger))
                while True:
                    with suppress(busmgr.BusmgrError):
                        await handle.poll()
                    await asyncio.sleep(self._choose.uniform(0, 0.3))

        seconds = self._choose.uniform(2, 10)
        line.disturb(now() + seconds + 3)
        for door in self.doors:
            door.blind_until = max(door.blind_until, now() + seconds + 1)
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await asyncio.gather(poll(), self._suffer(self.doors, seconds - 0.001))
        line.readers.remove(stranger)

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


class _SecondClient:
    name, is_gateway = "stranger", False

    def __init__(self, line):
        self._line, self.write = line, line.from_host

    async def connect(self, receiver, settings):
        self._line.eavesdropper = receiver
        return self

    def take_in(self):
        pass

    async def aclose(self):
        self._line.eavesdropper = None


def security_of(sim):
    """What a handle for it must be told."""
    return {"key": sim.key, "insecure": sim.key is None} if isinstance(sim, SimOsdp) else {}


def count_polls(door, reader):
    async def counted_look():
        card = await look()
        door.polls += 1
        return card

    def counted_restart():
        door.link_restarts += 1
        restart()

    driver = reader.driver
    look, driver.look = driver.look, counted_look
    if not door.sees_a_field:
        restart, driver.link.restart = driver.link.restart, counted_restart
        door.link_restarts += 1


def _can_share(handle, baudrate):
    return handle.addresses and baudrate in handle.baudrates
