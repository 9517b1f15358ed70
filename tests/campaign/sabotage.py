"""Ways to break the library, each of which the campaign must notice."""

import math
from collections.abc import Callable
from contextlib import asynccontextmanager, nullcontext
from typing import NamedTuple

from busmgr import Card, _secrecy
from busmgr.bus import caller, scheduler
from busmgr.bus.holds import Access, Purpose
from busmgr.bus.line import Line
from busmgr.bus.ports import gateway
from busmgr.bus.scheduler import Scheduler
from busmgr.bus.wire import Miss, Wire
from busmgr.readers import presence, signals
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.sessions import purse
from busmgr.readers.sessions.purse import Purse
from busmgr.readers.sessions.session import Session
from tests.campaign import run
from tests.campaign.gateway import closing_resets


class Sabotage(NamedTuple):
    apply: Callable
    promise: str
    """The check that must fail."""
    focus: tuple[str, ...]
    seconds: float
    variant: str
    """With the two before it, what lets a test reach the fault soonest."""


SABOTAGES = {}


def breaks(promise, *focus, seconds=40, variant="cr500"):
    def register(apply):
        SABOTAGES[apply.__name__] = Sabotage(apply, promise, focus, seconds, variant)

    return register


@breaks("right door", "second_controller")
def match_no_sender(patch):
    patch.setattr(AabbExchange, "_is_from_our_reader", lambda self, sender: True)


@breaks("debited once", "debit", "storm")
def resend_debits(patch):
    async def trust_the_reply(self, failure):
        return self._after if failure is None else self._before, True

    patch.setattr(Purse, "_read_back", trust_the_reply)


@breaks("no overlap")
def free_the_line_on_cancellation(patch):
    def withdraw(self, ticket):
        if ticket is self._current:
            self.wire.stop()
            self._current = None
            self.pump()

    patch.setattr(Scheduler, "withdraw", withdraw)


@breaks("reported once")
def forget_cards_between_polls(patch):
    patch.setattr(presence.Presence, "observe", _forgetful(presence.Presence.observe))


def _forgetful(observe):
    return lambda self, *poll: observe(presence.Presence(), *poll)


@breaks("every call ends", "read", seconds=120)
def never_end_a_session(patch):
    release = Access.release
    patch.setattr(
        Access, "release", lambda self, hold: hold.purpose is Purpose.BLOCK or release(self, hold)
    )


@breaks("secret keys")
def trace_every_frame(patch):
    def trace(self, event, exchange, frame, **details):
        self._log.trace(event, frame=frame.hex(" "))

    patch.setattr(Wire, "_trace", trace)


@breaks("nothing left behind")
def keep_every_miss(patch):
    kept, end = [], Wire._end

    def remember(self, exchange, outcome, now):
        if isinstance(outcome, Miss):
            kept.append(outcome)
        end(self, exchange, outcome, now)

    patch.setattr(Wire, "_end", remember)


@breaks("debited once", "nested")
def trust_the_selection(patch):
    patch.setattr(Session, "_disturbances", lambda self: 0)


@breaks("debited once", "shielded")
def let_work_outlive_its_hold(patch):
    @asynccontextmanager
    async def turn(self):
        yield

    patch.setattr(Session, "_turn", turn)


@breaks("debited once", "debit_and_wander")
def believe_a_card_that_was_away(patch):
    patch.setattr(purse, "LONGEST_UNWATCHED", math.inf)


@breaks("right order", "switch")
def let_commands_overtake_a_retry(patch):
    patch.setattr(scheduler, "_MAY_BE_RETRIED", ())


@breaks("right order", "switch", "stall", seconds=90, variant="rfid-m1")
def close_gateway_connections_gently(patch):
    patch.setattr(gateway, "_RESET_ON_CLOSE", bytes(8))
    resets = closing_resets.__wrapped__()
    for module in run.__name__, closing_resets.__module__:
        patch.setattr(f"{module}.closing_resets", lambda: resets)


@breaks("debited once", "debit_into_a_stall", seconds=90, variant="cr500-odd")
def forget_abandoned_connections(patch):
    patch.setattr(Line, "dials", property(lambda self: 0, lambda self, count: None), raising=False)


@breaks("right order", "replace_handle")
def leave_a_detached_handles_work(patch):
    patch.setattr(Scheduler, "dismiss", lambda self, station: setattr(station, "detached", True))


@breaks("signals pass", "next_door")
def make_signals_wait(patch):
    patch.setattr(caller.Caller, "signal", lambda self: nullcontext())


@breaks("every call ends", "next_door", seconds=130)
def overlook_cycles(patch):
    async def never_give_up(ticket, clock):
        return None

    patch.setattr(caller, "wait_or_give_up", never_give_up)


@breaks("every call ends", "crowded", seconds=130)
def keep_a_sessions_own_tasks_out(patch):
    patch.setattr(caller, "PATIENCE", None)


@breaks("reported once", "poll")
def remember_one_card(patch):
    has_gone = presence.Presence._has_gone
    patch.setattr(
        presence.Presence,
        "_has_gone",
        lambda self, *visit: has_gone(self, *visit) or not self._empty_polls,
    )


@breaks("reported once", "poll", variant="acg-dual")
def tell_a_phones_uids_apart(patch):
    patch.setattr(Card, "could_be", lambda self, other: self == other)


@breaks("reported once", "poll")
def ignore_leave_after(patch):
    patch.setattr(presence.Presence, "leave_after", property(lambda self: 0, lambda *_: None))


@breaks("already present", "poll", seconds=10)
def take_resting_cards_for_taps(patch):
    patch.setattr(presence.Presence, "_first_polls", property(lambda self: 0, lambda *_: None))


@breaks("secret keys", "change_keys", "storm")
def keep_locals(patch):
    patch.setattr(_secrecy, "_clear_frames", lambda error, earlier: None)


@breaks("strike shuts", "unlock", variant="rfid-m1")
def owe_nothing_for_an_unconfirmed_unlock(patch):
    async def set_for(self, state, seconds, afterwards):
        await self.set(state)
        self._decide(self._begin(), afterwards, self._channel.now() + seconds)
        self._end()

    patch.setattr(signals.Switch, "set_for", set_for)
