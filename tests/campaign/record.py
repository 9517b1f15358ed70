"""The simulator's own account of a run, against which busmgr's is checked."""

import math
import re
from collections import deque
from dataclasses import dataclass, field

from busmgr import Key
from busmgr.sim import MifareClassic, SimLine, SimReader
from tests.support import now

KEY = Key("5EC2E7C0DE42")
_LEAKED_KEY = re.compile(
    "[ :,]?".join(f"{value:02x}" for value in bytes(KEY)) + "|" + re.escape(repr(bytes(KEY))[2:-1]),
    re.IGNORECASE,
)
DATA_BLOCKS, PURSE = (4, 6, 8, 9), 5
OPENING_BALANCE = 2**30
MOST_DEBITS = 14


class Findings(list):
    """Each broken promise, as (which, what happened)."""

    def check(self, kept, promise, story):
        if not kept:
            self.append((promise, f"at {now():.3f} s: {story}"))

    def check_for_keys(self, text):
        self.check(not _LEAKED_KEY.search(text), "secret keys", text)


class WatchedLine(SimLine):
    """Notices a request sent over an answer, unless a fault has just put the two out of step."""

    def __init__(self, findings, *readers, **options):
        super().__init__(*readers, **options)
        self._findings = findings
        self._disturbed_until = -math.inf
        self._latest_writes = deque([0.0], maxlen=3)

    def disturb(self, until):
        self._disturbed_until = max(self._disturbed_until, until)

    def from_host(self, data):
        busy_until = max(self._busy_until.values(), default=0)
        excused = self._disturbed_until >= self._latest_writes[0]
        if excused and busy_until > now():
            self.disturb(busy_until)
        story = f"{data.hex(' ')} was sent on {self.name} {busy_until - now():.4f} s too soon"
        self._findings.check(excused or busy_until <= now() + 1e-5, "no overlap", story)
        self._latest_writes.append(now())
        super().from_host(data)

    def carry_answer(self, reader, data, delay, command):
        hits = sum(injection.hits for injection in self._injections)
        end = super().carry_answer(reader, data, delay, command)
        if command is None or hits != sum(injection.hits for injection in self._injections):
            self.disturb(end)
        return end


@dataclass(eq=False)
class Door:
    name: str
    sim: SimReader
    trusted: bool
    """Whether the faults on its line are ones that the protocol can detect in card data."""
    sick_until: float
    """When it last was, or will stop being, starting up, in a storm, without power or cut off."""
    held_since: float = math.inf
    """When the session that now holds it began."""
    held_before: float = 0.0

    def time_watched(self):
        """A clock that stands still while a session keeps the poller away."""
        return min(now(), self.held_since) - self.held_before


@dataclass(eq=False)
class Tap:
    """One visit by a card that is never used again, so its UID and data give it away anywhere."""

    door: Door
    card: MifareClassic
    began: float
    ended: float = math.inf
    must_be_seen: bool = False
    arrivals: int = 0
    debits: list[range] = field(default_factory=list)
    """For each debit, how many times it may have been applied, going by what the caller heard."""

    def __post_init__(self):
        for sector in 1, 2:
            self.card.set_keys(sector, KEY, KEY)
        for block in DATA_BLOCKS:
            self.card.blocks[block] = bytes([block]) + (self.card.uid * 4)[:15]
        self.card.set_value(PURSE, OPENING_BALANCE)

    @staticmethod
    def amount(debit):
        """Powers of four, so that the final balance spells out how often each was applied."""
        return 4**debit

    def times_applied(self, debit):
        return (OPENING_BALANCE - self.card.value(PURSE)) // self.amount(debit) % 4
