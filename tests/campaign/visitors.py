"""Those who come to a door: with a card, a wallet, a phone, or a card that barely couples."""

import asyncio

from busmgr.sim import MifareClassic
from tests.campaign.record import Badge, Phone, Tap
from tests.support import now

POLLS_TO_BE_SEEN = 2
"""No tap may be missed, whatever the faults, if a whole poll lay within it: if two ended."""
STALEST = 5.0


class Visitors:
    def __init__(self, choose, findings):
        self.badges = {}
        self._choose = choose
        self._findings = findings
        self._pockets = []

    @property
    def taps(self):
        return [tap for badge in self.badges.values() for tap in badge.taps.values()]

    def tap_seen_at(self, door_name, uid, partial=False):
        """The tap that a reported UID belongs to, which must have been at that door just now."""
        badge = self.badges.get(uid[1:] if partial else uid[:3])
        known = badge is not None and (partial or badge.is_phone or badge.card.uid == uid)
        tap = badge.taps.get(door_name) if known else None
        story = (
            f"{door_name} reported {uid}, which was at {list(badge.taps) if known else 'no door'}"
        )
        in_time = tap and (now() < tap.ended + STALEST or not tap.door.sees_a_field)
        self._findings.check(in_time, "right door", story)
        return tap

    def leave_lying(self, door):
        """Before the site starts."""
        door.sim.present(self._begin(door, self.new_badge(), "resting").badge.card)

    async def visit(self, door):
        choose = self._choose
        for tap in [each for each in self.taps if each.door is door]:
            await asyncio.sleep(6)
            tap.ended = now()
            door.sim.remove()
        while True:
            await asyncio.sleep(choose.choice([0, choose.uniform(0, 3)]))
            seconds = choose.choice([choose.uniform(0, 0.5), choose.uniform(0, 8)])
            match choose.randrange(10):
                case _ if not door.sees_a_field:
                    await self._swipe(self._begin(door, self.new_badge(), "OSDP"), seconds)
                case 0:
                    await self._wallet(door, min(seconds, 1.9))
                case 1 if not door.had_a_phone:  # nothing tells one phone from the next
                    door.had_a_phone = True
                    await self._present(
                        self._begin(door, self.new_badge(phone=True), "phone"), seconds
                    )
                case 2 if door.leave_after:
                    await self._weak(door, seconds)
                case _:
                    await self._present(self._begin(door, self._from_a_pocket(door)), seconds)

    def new_badge(self, phone=False):
        """Its first three bytes are its own, since some readers see no more of a long UID."""
        while True:
            uid = self._choose.randbytes(self._choose.choice([4, 4, 4, 7]))
            if 0x88 in (uid[0], uid[3]) or uid[0] == 0x08:
                continue
            uid = b"\x08" + uid[1:4] if phone else uid
            if uid[:3] not in self.badges:
                badge = self.badges[uid[:3]] = Badge((Phone if phone else MifareClassic)(uid))
                return badge

    def _from_a_pocket(self, door):
        """Often one that has just been at another door, where a debit may still be in doubt."""
        for badge in reversed(self._pockets[-3:]):
            if door.name not in badge.taps and not badge.travelling and self._choose.random() < 0.3:
                self._pockets.remove(badge)
                return badge
        return self.new_badge()

    def _begin(self, door, badge, kind="plain"):
        tap = badge.taps[door.name] = Tap(door, badge, now(), kind=kind)
        return tap

    async def _present(self, tap, seconds):
        door, card = tap.door, tap.badge.card
        watched, polls = door.time_watched(), door.polls
        door.sim.present(card)
        await asyncio.sleep(seconds)
        if card in door.sim.field.cards and not tap.interrupted and door.blind_until < tap.began:
            long = door.sick_until < tap.began and door.time_watched() - watched >= door.long_enough
            tap.must_be_seen = long or door.polls - polls >= POLLS_TO_BE_SEEN
        tap.ended = now()
        door.sim.remove()
        if not tap.badge.is_phone:
            self._pockets.append(tap.badge)

    async def _swipe(self, tap, seconds):
        """However brief, it may be lost only with the link's state, when that starts afresh."""
        door, sim = tap.door, tap.door.sim
        polls, restarts = door.polls, door.link_restarts
        await sim.tap(tap.badge.card, seconds)
        tap.ended = now()
        while not tap.arrivals and now() < tap.ended + STALEST:
            await asyncio.sleep(0.2)
        unbroken = restarts == door.link_restarts and door.blind_until < tap.began
        tap.must_be_seen = unbroken and (tap.arrivals or door.polls - polls > POLLS_TO_BE_SEEN)

    async def _wallet(self, door, seconds):
        """The reader hears now one card, now the other."""
        taps = [self._begin(door, self.new_badge(), "wallet") for _ in range(2)]
        while (left := taps[0].began + seconds - now()) > 0.001:
            await _show(taps[0], min(left, self._choose.uniform(0.2, 0.5)), taps)
            taps.reverse()
        for tap in taps:
            tap.ended = now()

    async def _weak(self, door, seconds):
        tap = self._begin(door, self.new_badge(), "weak")
        await _show(tap, seconds / 2, [tap])
        await asyncio.sleep(self._choose.uniform(0, door.leave_after - 0.5))
        await self._present(tap, seconds / 2)


async def _show(tap, seconds, presentation):
    """One part of a presentation, which a fault may cut short."""
    sim = tap.door.sim
    sim.present(tap.badge.card)
    await asyncio.sleep(seconds)
    for each in presentation:
        each.interrupted |= tap.badge.card not in sim.field.cards
    sim.remove()
