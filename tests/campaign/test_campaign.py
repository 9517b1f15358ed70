"""A short campaign, and proof that each of its checks can fail."""

import pytest

from busmgr.bus.holds import Access, Purpose
from busmgr.bus.scheduler import Scheduler
from busmgr.bus.wire import Miss, Wire
from busmgr.readers import presence
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.sessions.purse import Purse
from tests.campaign.run import run
from tests.models import VARIANTS, each_model


@pytest.mark.parametrize("seed", range(4))
def test_a_random_site(seed):
    verdict = run(seed, seconds=60)
    assert not verdict.findings, str(verdict)


@each_model
def test_a_site_of_one_model(variant):
    verdict = run(1, seconds=90, variants=[variant])
    assert not verdict.findings, str(verdict)
    assert verdict.totals["taps"] and verdict.totals["timeouts"]


def match_no_sender(patch):
    patch.setattr(AabbExchange, "_is_from_our_reader", lambda self, sender: True)


def resend_debits(patch):
    async def trust_the_reply(self, failure):
        return self._after if failure is None else self._before, True

    patch.setattr(Purse, "_read_back", trust_the_reply)


def free_the_line_on_cancellation(patch):
    def withdraw(self, ticket):
        if ticket is self._current:
            self.wire.stop()
            self._current = None
            self.pump()

    patch.setattr(Scheduler, "withdraw", withdraw)


def forget_cards_between_polls(patch):
    patch.setattr(presence.Presence, "observe", _forgetful(presence.Presence.observe))


def _forgetful(observe):
    return lambda self, *poll: observe(presence.Presence(), *poll)


def never_end_a_session(patch):
    release = Access.release
    patch.setattr(
        Access, "release", lambda self, hold: hold.purpose is Purpose.BLOCK or release(self, hold)
    )


def trace_every_frame(patch):
    def trace(self, event, exchange, frame, **details):
        self._log.trace(event, frame=frame.hex(" "))

    patch.setattr(Wire, "_trace", trace)


def keep_every_miss(patch):
    kept, end = [], Wire._end

    def remember(self, exchange, outcome, now):
        if isinstance(outcome, Miss):
            kept.append(outcome)
        end(self, exchange, outcome, now)

    patch.setattr(Wire, "_end", remember)


@pytest.mark.parametrize(
    ("sabotage", "promise"),
    [
        (match_no_sender, "right door"),
        (resend_debits, "debited once"),
        (free_the_line_on_cancellation, "no overlap"),
        (forget_cards_between_polls, "reported once"),
        (never_end_a_session, "every call ends"),
        (trace_every_frame, "secret keys"),
        (keep_every_miss, "nothing left behind"),
    ],
)
def test_the_campaign_catches(sabotage, promise, monkeypatch):
    sabotage(monkeypatch)
    variants = [variant for variant in VARIANTS if variant.name.startswith("cr500")]
    seconds = 150 if sabotage is never_end_a_session else 40
    verdicts = (run(seed, seconds, variants) for seed in range(10))
    assert any(broken == promise for verdict in verdicts for broken, _ in verdict.findings)
