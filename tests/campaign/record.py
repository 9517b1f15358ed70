"""The simulator's own account of a run, against which busmgr's is checked."""

import math
import re
from collections import deque
from dataclasses import dataclass, field

from busmgr import ChannelKey, Key
from busmgr.sim import MifareClassic, SimLine, SimOsdp, SimReader, SmartCard
from tests.support import now

KEY = Key("5EC2E7C0DE42")
CHANNEL_KEY = ChannelKey(bytes(KEY) + bytes.fromhex("8F3A1C5E72B9D0467AE1"))
_LEAKED_KEY = re.compile(
    "[ :,]?".join(f"{value:02x}" for value in bytes(KEY)) + "|" + re.escape(repr(bytes(KEY))[2:-1]),
    re.IGNORECASE,
)
DATA_BLOCKS, PURSE = (4, 6, 8, 9), 5
OPENING_BALANCE = 2**30
MOST_DEBITS = 14


def narrowed(actions, focus):
    """Those that `focus` names, if it names any. A test uses it to reach one fault sooner."""
    return [each for each in actions if each.__name__.lstrip("_") in focus] or actions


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
        self.eavesdropper = None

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

    def _to_host(self, data):
        super()._to_host(data)
        if self.eavesdropper is not None:
            self.eavesdropper.data_received(data)


@dataclass(eq=False)
class Door:
    name: str
    sim: SimReader
    trusted: bool
    """Whether the faults on its line are ones that the protocol can detect in card data."""
    long_enough: float
    """A tap this long, its reader's sessions aside, must be seen even on the busiest line."""
    keys: dict
    """Those of its table in the config, besides the model and the address."""
    sick_until: float = 0.0
    """When it last was, or will stop being, starting up, in a storm, without power or cut off."""
    blind_until: float = 0.0
    """When it last may have answered polls without seeing cards, as after a restart."""
    polls: int = 0
    link_restarts: int = 0
    polls_at_return: int = 0
    """Its polls when busmgr last said that it, or its line, had come up."""
    sessions: int = 0
    held_since: float = math.inf
    """When the sessions that now hold it began."""
    held_before: float = 0.0
    switching: bool = False
    had_a_phone: bool = False

    @property
    def leave_after(self):
        return self.keys["leave_after"]

    @property
    def sees_a_field(self):
        """False for OSDP, which tells of a card once and has no sessions."""
        return not isinstance(self.sim, SimOsdp)

    @property
    def is_unlocked(self):
        return self.sim.port & 1 if self.sees_a_field else self.sim.outputs[0]

    def time_watched(self):
        """A clock that stands still while a session keeps the poller away."""
        return min(now(), self.held_since) - self.held_before


class Phone(SmartCard):
    """The last byte of its UID is new at each activation."""

    def reset(self):
        vars(self).update(vars(SmartCard(self.uid[:3] + bytes([(self.uid[3] + 1) % 0x80]))))


@dataclass(eq=False)
class Badge:
    """A card whose UID and data give it away anywhere. It comes to no door twice."""

    card: MifareClassic | Phone
    taps: dict[str, "Tap"] = field(default_factory=dict)
    debits: list[range] = field(default_factory=list)
    """For each debit, how many times it may have been applied, going by what the caller heard."""
    paid_elsewhere: int = 0
    travelling: bool = False

    def __post_init__(self):
        if self.is_phone:
            return
        for sector in 1, 2:
            self.card.set_keys(sector, KEY, KEY)
        for block in DATA_BLOCKS:
            self.card.blocks[block] = bytes([block]) + (self.card.uid * 4)[:15]
        self.card.set_value(PURSE, OPENING_BALANCE)

    @property
    def is_phone(self):
        return isinstance(self.card, Phone)

    @property
    def spent(self):
        return OPENING_BALANCE - self.card.value(PURSE) - self.paid_elsewhere

    @staticmethod
    def amount(debit):
        """Powers of four, so that the final balance spells out how often each was applied."""
        return 4**debit

    def times_applied(self, debit):
        return self.spent // self.amount(debit) % 4


@dataclass(eq=False)
class Tap:
    """One badge's visit to one door."""

    door: Door
    badge: Badge
    began: float
    ended: float = math.inf
    kind: str = "plain"
    must_be_seen: bool = False
    interrupted: bool = False
    """Whether it went away for a while, so that it may arrive again."""
    arrivals: int = 0
    first_seen: float = math.inf
