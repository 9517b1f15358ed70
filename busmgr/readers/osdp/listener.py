"""Making reports of the replies that a link believes."""

from collections import deque

from busmgr.cards import Card
from busmgr.readers.channel import Channel
from busmgr.readers.osdp import results
from busmgr.readers.osdp.commands import Code, Reply
from busmgr.readers.osdp.formats import card_of
from busmgr.readers.osdp.keypad import Keypad, key_in_raw
from busmgr.readers.reports import InputStates, KeypadEntry, TamperState

MOST_WAITING = 64
_HEAD_TAMPERED = 2


class Listener:
    """A reader says each thing once, to whoever asks next. What it does not know it passes over."""

    def __init__(self, channel: Channel, keypad: Keypad | None) -> None:
        self.cards: deque[Card] = deque(maxlen=MOST_WAITING)
        """Those that no `poll` has returned yet."""
        self.keeps_cards = True
        self.manufacturer_replies: deque[bytes] = deque(maxlen=MOST_WAITING)
        self.outputs_maybe_on: set[int] = set()
        self._channel = channel
        self._keypad = keypad
        self._tampered: dict[int, bool] = {}

    def hear(self, reply: Reply) -> None:
        """Report what a reply holds."""
        data, is_old = reply.data, reply.is_old
        match reply.code:
            case Code.RAW:
                self._raw(data[4:], int.from_bytes(data[2:4], "little"), is_old)
            case Code.FMT if len(data) > 3:
                text = data[3:][: data[2]]  # some readers count two too many
                self._card(text, 8 * len(text), is_old)
            case Code.KEYPAD if len(data) > 2 and not is_old:
                self._keys(data[2:][: data[1]])
            case Code.ISTATR if not is_old:  # an exit button's old press must open no door
                self._inputs(data)
            case Code.OSTATR:
                self.outputs_maybe_on.update(n for n, state in enumerate(data) if state)
            case Code.LSTATR | Code.RSTATR if data:
                is_own = reply.code == Code.LSTATR
                self._tampered[reply.code] = bool(data[0]) if is_own else _HEAD_TAMPERED in data
                self._channel.report(TamperState(any(self._tampered.values())))
            case Code.MFGREP:
                self.manufacturer_replies.append(data)

    def _raw(self, data: bytes, bits: int, is_old: bool) -> None:
        size = (bits + 7) // 8
        if len(data) < size:
            self._channel.warn("a card read had fewer bits than it said, and was dropped")
        elif (key := key_in_raw(data, bits)) is None:
            self._card(data[:size], bits, is_old)
        elif not is_old:
            self._keys(key)  # even with no keypad, or a PIN would be stored as a row of cards

    def _card(self, data: bytes, bits: int, is_old: bool) -> None:
        if not data:
            return
        card = card_of(data, bits)
        if self.keeps_cards and not is_old:
            if len(self.cards) == MOST_WAITING:
                self._channel.warn("nobody polls for cards, so the oldest read was dropped")
            self.cards.append(card)
        self._channel.report_read(card, already_present=is_old)

    def _keys(self, codes: bytes) -> None:
        for keys in self._keypad.press(codes, self._channel.now()) if self._keypad else ():
            self._channel.report(KeypadEntry(keys))

    def _inputs(self, data: bytes) -> None:
        if faulty := [number for number, state in enumerate(data) if state > 1]:
            self._channel.warn("a supervised input has a fault", inputs=faulty)
        self._channel.report(InputStates(results.states(data)))
