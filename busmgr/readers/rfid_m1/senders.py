"""Making sure that a card was read by this handle's reader, and not by a second that answers."""

from dataclasses import replace

from busmgr.bus import Done, Repeat, Send, Step
from busmgr.cards import Card
from busmgr.errors import ConfigError
from busmgr.readers.channel import Channel
from busmgr.readers.rfid_m1.exchange import Fence, answers_fence
from busmgr.readers.rfid_m1.frames import Reply
from busmgr.readers.rfid_m1.link import Link

# By this long after set-up, the slower of two readers has been heard.
_TIME_TO_SHOW = 0.05
_LISTEN_FOR = 0.03


class RollCall(Fence):
    """GetSerNum, and a moment's listening after it. Gives the address of each who answers."""

    def __init__(self, address: int, link: Link) -> None:
        super().__init__(address, link)
        # What spoilt it may have been a second reader, so the card must be found again as well.
        self.operation = replace(self.operation, repeat=Repeat.FROM_START)

    def request(self) -> Send:
        self._present: dict[bytes, int] = {}
        self._overheard = False
        return super().request()

    def on_frame(self, frame: Reply) -> Step[list[int]]:
        if self._address not in (0, frame.address):
            return self.stray()
        if not answers_fence(frame):
            self._overheard |= bool(frame.status)  # from a reader too busy to hear the roll call?
            return self.stray()
        is_first, self._frame = not self._present, frame
        if len(self._present) < 8:
            self._present[bytes([frame.address]) + frame.data] = frame.address
        return Send(b"", 0, _LISTEN_FOR, fixed_wait=True) if is_first else None

    def expired(self) -> Step[list[int]]:
        found = sorted(self._present.values())
        if len(found) == 1 and self._overheard:
            self.discarded.bad_frames += 1
            return None
        return Done(found) if found else None


class SenderCheck:
    """A second reader answers every poll too, so the line is never clean while one is there."""

    def __init__(self, channel: Channel, link: Link) -> None:
        self._channel = channel
        self._link = link
        self._discards_seen = 0
        self._shown_at = 0.0

    def start_watching(self) -> None:
        """The reader has begun to answer."""
        self._shown_at = self._channel.now() + _TIME_TO_SHOW

    async def vouch_for(self, card: Card) -> None:
        """Call the roll for a new card, unless the line has been clean since the last time."""
        channel = self._channel
        if not card.could_be(channel.presence.card) and (
            channel.now() < self._shown_at or self._discards() != self._discards_seen
        ):
            await self.call_roll()

    async def call_roll(self) -> None:
        """Raise unless one reader answers. An unaddressed handle then hears that one only."""
        channel, link = self._channel, self._link
        discards = self._discards()
        found: list[int] = await channel.run(RollCall(channel.address or 0, link))
        if len(found) == 1 and self._discards() != discards:
            # One may have been drowned out. By now the line is quiet, and both would be heard.
            found = await channel.run(RollCall(channel.address or 0, link))
        if not channel.is_unaddressed:
            problem = f"several readers have address {channel.address}; give each its own"
        elif len(found) > 1:
            problem = f"readers {', '.join(map(str, found))} all answer; give this one's address"
        else:
            problem = f"reader {found[0]} answers, which is a neighbour; give this one's address"
        if len(found) > 1 or found[0] in link.neighbours or link.sender not in (None, found[0]):
            raise channel.here(ConfigError(problem), "GetSerNum")
        if channel.is_unaddressed:
            link.sender, link.other_sender = found[0], None
        self._discards_seen, self._shown_at = self._discards(), 0.0

    def _discards(self) -> int:
        line = self._channel.bus.counters
        return line.noise_bytes + line.bad_frames + line.stray_frames + self._link.batches
