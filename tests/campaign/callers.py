"""The programs that use a door, with no manners: they nest, share, shield and give up."""

import asyncio
import math
import traceback
from collections import Counter
from contextlib import asynccontextmanager, suppress
from functools import partial

import busmgr
from busmgr.sim import faults
from tests.campaign.record import DATA_BLOCKS, KEY, MOST_DEBITS, PURSE, narrowed
from tests.guarantees.tills import DEBITS
from tests.support import now

LONGEST_CALL = 90.0
_NEVER, _ONCE, _AT_MOST_ONCE = range(1), range(1, 2), range(2)


class Callers:
    def __init__(self, manager, doors, visitors, choose, findings):
        self.outcomes = Counter()
        self.stragglers = set()
        """Shielded work whose caller has gone."""
        self._manager = manager
        self._doors = doors
        self._visitors = visitors
        self._choose = choose
        self._findings = findings

    async def call(self, door, focus):
        choose = self._choose
        errands = [self.poll, self.switch, self.unlock]
        if door.trusted and door.sees_a_field:
            errands += [self.read, self.debit, self.nested, self.shielded, self.crowded]
            errands += [self.next_door, self.change_keys, self.debit_and_wander]
            errands += [self.debit_into_a_stall] * door.sim.line.is_gateway
        errands = narrowed(errands, focus)
        while True:
            await asyncio.sleep(choose.uniform(0, 6))
            errand = choose.choice(errands)
            patience = choose.choice([choose.expovariate(10), LONGEST_CALL, LONGEST_CALL])
            if (reader := self._manager.readers.get(door.name)) is None:
                continue
            try:
                async with asyncio.timeout(patience) as limit:
                    await errand(door, reader)
                outcome = "done"
            except (busmgr.BusmgrError, TimeoutError) as error:
                self._findings.check_for_keys(_rendered(error, errand == self.change_keys))
                outcome = "cancelled" if limit.expired() else type(error).__name__
            hung = outcome == "cancelled" and patience == LONGEST_CALL
            self._findings.check(not hung, "every call ends", f"{errand.__name__} at {door.name}")
            self.outcomes[outcome] += 1

    # Single commands

    async def poll(self, door, reader):
        if card := await reader.poll():
            self._visitors.tap_seen_at(door.name, card.uid, card.partial)

    async def switch(self, door, reader):
        """On and at once off, the first perhaps lost. What was confirmed last must stand."""
        if door.switching:
            return
        if reader.supports("output"):
            switch, is_on = (lambda on: reader.output(0, on)), (lambda: door.is_unlocked)
        else:
            switch, is_on = (
                (lambda on: reader.led("green" if on else "off")),
                (lambda: door.sim.led == "green"),
            )
        async with _alone_at(door):
            if self._choose.random() < 0.3:
                door.sim.line.inject(faults.DropRequest(), reader=door.sim, times=1)
            _, failure = await asyncio.gather(switch(True), switch(False), return_exceptions=True)
            if failure is None and door.trusted:
                await asyncio.sleep(self._choose.uniform(1, 8))
                self._findings.check(not is_on(), "right order", f"{door.name} is on after an off")
                self.outcomes["outputs checked"] += 1

    async def unlock(self, door, reader):
        if door.switching or not (door.trusted and reader.supports("output")):
            await reader.version()
        else:
            self._shielded(self._unlock(door, reader))

    async def _unlock(self, door, reader):
        async with _alone_at(door):
            await reader.output(0, False)
            with suppress(busmgr.BusmgrError, TimeoutError):
                async with asyncio.timeout(
                    self._choose.choice([self._choose.expovariate(30), None])
                ):
                    await reader.output(0, True, seconds=1)
            asked_at = now()
            await asyncio.sleep(3)
            while door.is_unlocked and now() < max(asked_at, door.sick_until) + 15:
                await asyncio.sleep(0.5)
            given_up = self._manager.readers.get(door.name) is not reader
            self._findings.check(given_up or not door.is_unlocked, "strike shuts", door.name)
            self.outcomes["outputs checked"] += 1

    # Sessions

    async def read(self, door, reader):
        async with self._session(door, reader) as (session, tap):
            blocks = self._choose.sample(DATA_BLOCKS, 3)
            await asyncio.gather(*(self._read_block(session, tap, n) for n in blocks))

    async def debit(self, door, reader):
        async with self._session(door, reader) as (session, tap):
            await self._debit(session, tap)

    async def nested(self, door, reader):
        """By the time of the inner call, another card may be there."""
        async with self._session(door, reader) as (session, tap):
            await session.value(PURSE)
            await asyncio.sleep(self._choose.uniform(0, 1.5))
            with suppress(busmgr.BusmgrError):
                await self._choose.choice([self.debit, self.debit, self.poll])(door, reader)
            await self._debit(session, tap)

    async def shielded(self, door, reader):
        async with self._session(door, reader) as (session, tap):
            debit = self._shielded(self._debit(session, tap))
            await asyncio.wait([debit], timeout=self._choose.expovariate(30))
        await self.debit(door, reader)

    async def crowded(self, door, reader):
        """Several tasks inside one session, which waits for them all."""
        async with self._session(door, reader) as (session, tap):
            jobs = [self._debit(session, tap), self._debit(session, tap), reader.version()]
            jobs.append(self._read_block(session, tap, DATA_BLOCKS[-1]))
            if self._choose.random() < 0.3:
                jobs.append(self._choose.choice([self.poll, self.debit])(door, reader))
            for outcome in await asyncio.gather(*jobs, return_exceptions=True):
                if not isinstance(outcome, busmgr.BusmgrError | None | str):
                    raise outcome

    async def next_door(self, door, reader):
        """A visit that is returned at the same moment makes a cycle."""
        other = self._choose.choice(
            [each for each in self._doors if each.trusted and each.sees_a_field]
        )
        if other is not door and (neighbour := self._manager.readers.get(other.name)):
            if self._choose.random() < 0.3:
                self._shielded(self._visit(other, neighbour, door, reader))
            await self._visit(door, reader, other, neighbour)

    async def _visit(self, door, reader, other, neighbour):
        async with self._hold(door, reader):
            await asyncio.sleep(self._choose.uniform(0, 1))
            try:
                await neighbour.led("red")
            except busmgr.DeadlockError as error:
                self._findings.check(False, "signals pass", error)
            await self.read(other, neighbour)

    async def change_keys(self, door, reader):
        async with self._session(door, reader) as (session, _):
            await session.change_keys(2, KEY, KEY)

    async def debit_and_wander(self, door, reader):
        await self._debit_that_is_lost(door, reader, self._wander)

    async def debit_into_a_stall(self, door, reader):
        await self._debit_that_is_lost(door, reader, self._keep_in_the_gateway, linger=6)

    async def _debit_that_is_lost(self, door, reader, meanwhile, linger=0):
        async def after_the_loss(amount):
            while any(loss.times for loss in losses):
                if any(loss.hits for loss in losses):
                    return await meanwhile(tap, amount)
                await asyncio.sleep(0.01)
            return None

        async with self._session(door, reader) as (session, tap):
            lose = partial(door.sim.line.inject, faults.DropRequest(), reader=door.sim, times=1)
            losses = [lose(command=name) for name in DEBITS]
            self._shielded(after_the_loss(tap.badge.amount(len(tap.badge.debits))))
            try:
                with suppress(busmgr.OutcomeUnknownError):
                    await self._debit(session, tap)
            finally:
                for loss in losses:
                    loss.stop()
            await asyncio.sleep(linger)

    async def _keep_in_the_gateway(self, tap, amount):
        """The request was in the gateway's own buffer, where no reset reaches it."""
        line = tap.door.sim.line
        request, connection = line.requests[-1], line.connection
        for door in self._doors:
            door.sick_until = max(door.sick_until, now() + 10 * (door.sim.line is line))
        await line.stall(2.7)
        await asyncio.sleep(self._choose.uniform(0.5, 2))
        # On another card it would be the risk that docs/reliability.md admits to.
        if connection.closed and tap.ended == math.inf:
            line.disturb(now() + 1)
            line.from_host(request)
            self.outcomes["debits delivered after a redial"] += 1

    async def _wander(self, tap, amount):
        """The card pays the same amount at another till."""
        sim, badge = tap.door.sim, tap.badge
        if badge.card not in sim.field.cards:
            return
        outage = sim.line.inject(faults.DropRequest(), reader=sim)
        tap.interrupted = badge.travelling = True
        sim.remove()
        away = self._choose.uniform(0.6, 2.5)
        tap.door.sick_until = max(tap.door.sick_until, now() + away + 5)
        await asyncio.sleep(away)
        badge.card.set_value(PURSE, badge.card.value(PURSE) - amount)
        badge.paid_elsewhere += amount
        badge.travelling = False
        if tap.ended == math.inf:
            sim.present(badge.card)
        outage.stop()
        self.outcomes["trips to another till"] += 1

    @asynccontextmanager
    async def _hold(self, door, reader):
        async with reader.hold():
            door.sessions += 1
            door.held_since = min(door.held_since, now())
            try:
                yield
            finally:
                door.sessions -= 1
                if not door.sessions:
                    door.held_before += now() - door.held_since
                    door.held_since = math.inf

    @asynccontextmanager
    async def _session(self, door, reader):
        async with self._hold(door, reader), reader.mifare(KEY) as session:
            tap = self._visitors.tap_seen_at(door.name, session.uid)
            if tap is None or tap.badge.is_phone:
                raise busmgr.NoCardError("nothing to pay with")
            yield session, tap

    def _shielded(self, work):
        async def quietly():
            with suppress(busmgr.BusmgrError):
                await work

        self.stragglers.add(task := asyncio.create_task(quietly()))
        task.add_done_callback(self.stragglers.discard)
        task.add_done_callback(lambda _: work.close())
        return task

    async def _read_block(self, session, tap, block):
        with suppress(busmgr.BusmgrError, RuntimeError):
            data, card = await session.read(block), tap.badge.card
            story = f"block {block} of {card.uid} at {tap.door.name} read as {data.hex()}"
            self._findings.check(data == card.blocks[block], "own reply", story)

    async def _debit(self, session, tap):
        badge = tap.badge
        if (debit := len(badge.debits)) == MOST_DEBITS:
            return
        badge.debits.append(_AT_MOST_ONCE)
        try:
            balance = await session.decrement(PURSE, amount := badge.amount(debit))
        except busmgr.OutcomeUnknownError as error:
            told = error.uid, error.block, error.before - error.after
            self._findings.check(told == (session.uid, PURSE, amount), "true balance", told)
            raise
        except RuntimeError:  # its block ended before it began
            badge.debits[debit] = _NEVER
            return
        except busmgr.BusmgrError:
            badge.debits[debit] = _NEVER
            raise
        badge.debits[debit] = _ONCE
        held, still_here = badge.card.value(PURSE), tap.ended == math.inf and not tap.interrupted
        story = f"{badge.card.uid} at {tap.door.name} holds {held}, not {balance}"
        self._findings.check(balance == held or not still_here, "true balance", story)


@asynccontextmanager
async def _alone_at(door):
    door.switching = True
    try:
        yield
    finally:
        door.switching = False


def _rendered(error, with_locals):
    return "".join(
        traceback.TracebackException.from_exception(error, capture_locals=with_locals).format()
    )
