"""Telling our reader's replies from those of any other reader that can be heard on its line."""

import math

from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.frames import Reply
from busmgr.readers.channel import Channel

# Nobody swaps a reader this quickly, so an ID heard so soon after ours is a second reader's.
_TOO_SOON_FOR_A_SWAP = 2.0
_MOST_STRANGERS = 256
_SYSTEM_GROUP = 0x01


def id_may_vary(code: bytes) -> bool:
    """Whether some firmware answers this under another ID. No such reply tells of a card."""
    if code[1] == _SYSTEM_GROUP:
        return code != c.GET_MODEL.code
    return code in (c.AUTHENTICATE_STORED.code, c.STORE_KEY.code)


class Senders:
    """The IDs that one handle has heard. Whatever tells of a card must carry the one in `own`."""

    def __init__(self, channel: Channel, may_ignore_address: bool) -> None:
        self._channel = channel
        self._may_ignore_address = may_ignore_address
        self._adopted: int | None = None
        self._answers_to_address = False
        self._aliases: dict[bytes, int] = {}
        self._strangers: set[int] = set()
        self._heard_at = -math.inf

    @property
    def own(self) -> int | None:
        """The ID of our reader's replies. None until an unaddressed handle has learnt it."""
        channel = self._channel
        if channel.is_unaddressed or (self._adopted is not None and channel.is_alone):
            return self._adopted
        return channel.address

    def recognise(self, frame: Reply) -> bool:
        """Take note of any frame on the line, and say whether our reader sent it."""
        channel, sender = self._channel, frame.address
        # The echo of a request can pass for a refusal, but not for a reply with data.
        if frame.data and not frame.status and sender == channel.station.address.number:
            self._answers_to_address, self._adopted = True, None
        own = self.own
        if sender == own:
            self._heard_at = channel.now()
            return True
        if id_may_vary(frame.code):
            return self._aliases.get(frame.code) == sender and self._may_be_ours(sender)
        if frame.checksum == "full" and channel.now() - self._heard_at < _TOO_SOON_FOR_A_SWAP:
            self._rule_out(sender)
        return False

    def accept_alias(self, frame: Reply) -> bool:
        """Whether to take this for our reader's reply, since none came under its own ID."""
        if not (id_may_vary(frame.code) and self._may_be_ours(frame.address)):
            return False
        self._aliases[frame.code] = frame.address
        return True

    def may_adopt(self, sender: int) -> bool:
        """Whether this could be our reader's ID, for all that has been heard so far."""
        return not self._answers_to_address and self._may_be_ours(sender)

    def adopt(self, sender: int, heard_with: frozenset[int]) -> None:
        """From now on this is our reader, and those heard with it are not."""
        self._adopted, self._heard_at = sender, self._channel.now()
        for other in heard_with - {sender}:
            self._rule_out(other)

    def renumbered(self, address: int) -> None:
        """The reader was told to take this address, and may have done so."""
        self._strangers.discard(address)
        if self._channel.is_unaddressed:
            self._adopted, self._heard_at = None, -math.inf
            self._channel.forget_set_up()

    def _may_be_ours(self, sender: int) -> bool:
        channel, strangers = self._channel, self._strangers
        lenient = channel.is_unaddressed or (self._may_ignore_address and channel.is_alone)
        return lenient and sender not in strangers and len(strangers) < _MOST_STRANGERS

    def _rule_out(self, sender: int) -> None:
        if self._may_be_ours(sender):
            self._strangers.add(sender)
            cure = "give each reader an address of its own, and the line one controller"
            self._channel.warn("another reader is heard on the line", its_id=sender, next=cure)
