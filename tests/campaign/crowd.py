"""Those who use a door during a run: visitors with cards, and callers who give up at random."""

import asyncio
import math
import traceback
from collections import Counter
from contextlib import asynccontextmanager, suppress

import busmgr
from busmgr.sim import MifareClassic
from tests.campaign.record import DATA_BLOCKS, KEY, MOST_DEBITS, PURSE, Tap
from tests.support import now

LONG_ENOUGH = 4.0
"""A tap this long, its own reader's sessions aside, must be seen even on the busiest line."""
LONGEST_CALL = 120.0
_NEVER, _ONCE, _AT_MOST_ONCE = range(1), range(1, 2), range(2)


@asynccontextmanager
async def _session(door, reader):
    async with reader.mifare(KEY) as session:
        door.held_since = now()
        try:
            yield session
        finally:
            door.held_before += now() - door.held_since
            door.held_since = math.inf


class Crowd:
    def __init__(self, choose, findings):
        self.taps = {}
        self.outcomes = Counter()
        self._choose = choose
        self._findings = findings

    def tap_seen_at(self, door_name, uid, partial=False):
        """The tap that a reported UID belongs to, which must have been at that door."""
        tap = self.taps.get(uid[1:] if partial else uid[:3])
        known = tap is not None and (partial or tap.card.uid == uid)
        story = f"{door_name} reported {uid}, which was at {tap.door.name if known else 'no door'}"
        self._findings.check(known and tap.door.name == door_name, "right door", story)
        return tap if known else None

    async def visit(self, door):
        choose = self._choose
        while True:
            await asyncio.sleep(choose.choice([0, choose.uniform(0, 3)]))
            tap, watched_before = Tap(door, self._new_card(), now()), door.time_watched()
            self.taps[tap.card.uid[:3]] = tap
            seconds = choose.choice([choose.uniform(0, 0.5), choose.uniform(0, 8)])
            door.sim.present(tap.card)
            await asyncio.sleep(seconds)
            undisturbed = tap.card in door.sim.field.cards and door.sick_until < tap.began
            watched = door.time_watched() - watched_before
            tap.must_be_seen, tap.ended = undisturbed and watched >= LONG_ENOUGH, now()
            door.sim.remove()

    async def call(self, door, reader):
        choose = self._choose
        errands = [self._poll, self._signal]
        if door.trusted:
            errands += [self._read, self._debit, self._debit]
        while True:
            await asyncio.sleep(choose.uniform(0, 4))
            errand = choose.choice(errands)
            patience = choose.choice([choose.expovariate(10), LONGEST_CALL, LONGEST_CALL])
            try:
                async with asyncio.timeout(patience) as limit:
                    await errand(door, reader)
                outcome = "done"
            except (busmgr.BusmgrError, TimeoutError) as error:
                self._findings.check_for_keys(repr(error) + traceback.format_exc())
                outcome = "cancelled" if limit.expired() else type(error).__name__
            hung = outcome == "cancelled" and patience == LONGEST_CALL
            self._findings.check(not hung, "every call ends", f"{errand.__name__} at {door.name}")
            self.outcomes[outcome] += 1

    def _new_card(self):
        """Its first three bytes are its own, since some readers see no more of a long UID."""
        while True:
            uid = self._choose.randbytes(self._choose.choice([4, 4, 4, 7]))
            if uid[:3] not in self.taps and 0x88 not in (uid[0], uid[3]):
                return MifareClassic(uid)

    async def _poll(self, door, reader):
        if card := await reader.poll():
            self.tap_seen_at(door.name, card.uid, card.partial)

    async def _signal(self, door, reader):
        await reader.version()
        with suppress(busmgr.UnsupportedError):
            await reader.led("green")

    async def _read(self, door, reader):
        async with _session(door, reader) as session:
            if tap := self.tap_seen_at(door.name, session.uid):
                blocks = self._choose.sample(DATA_BLOCKS, 3)
                await asyncio.gather(*(self._read_block(session, tap, n) for n in blocks))

    async def _read_block(self, session, tap, block):
        with suppress(busmgr.BusmgrError):
            data = await session.read(block)
            story = f"block {block} of {tap.card.uid} at {tap.door.name} read as {data.hex()}"
            self._findings.check(data == tap.card.blocks[block], "own reply", story)

    async def _debit(self, door, reader):
        async with _session(door, reader) as session:
            tap = self.tap_seen_at(door.name, session.uid)
            if tap is None or (debit := len(tap.debits)) == MOST_DEBITS:
                return
            tap.debits.append(_AT_MOST_ONCE)
            try:
                balance = await session.decrement(PURSE, tap.amount(debit))
            except busmgr.OutcomeUnknownError:
                raise
            except busmgr.BusmgrError:
                tap.debits[debit] = _NEVER
                raise
            tap.debits[debit] = _ONCE
            held = tap.card.value(PURSE)
            story = f"{tap.card.uid} at {door.name} holds {held}, not {balance}"
            self._findings.check(balance == held, "true balance", story)
