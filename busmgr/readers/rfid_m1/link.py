"""What an RFID-M1's exchanges share."""

from dataclasses import dataclass, field

FIRST_SEQUENCE = 0x80


class Sequence:
    """One reader's SEQ byte, and whether that reader has shown that it echoes it."""

    def __init__(self) -> None:
        self._last = 0xF0
        self.forget()

    def forget(self) -> None:
        self.echoed = False
        self._matched: int | None = None

    def advance(self) -> int:
        self._last = FIRST_SEQUENCE | (self._last + 0x10) & 0x70
        return self._last

    def observe(self, sent: int, received: int) -> None:
        # One match may be firmware that always answers with the same byte; two in a row are not.
        self.echoed = sent == received and self._matched not in (None, sent)
        self._matched = sent if sent == received else None


@dataclass(slots=True)
class Link:
    """What one reader's exchanges share, and what they have noticed."""

    sequence: Sequence = field(default_factory=Sequence)
    lacks_serial_number: bool = False
    """Whether it answers a fence with "no such command"."""
    sender: int | None = None
    """For an unaddressed handle, the reader that a roll call found alone on the line."""
    other_sender: int | None = None
    """Another address that has just been heard: a neighbour, or else a replacement."""
    neighbours: set[int] = field(default_factory=set)
    """Those that were heard while `sender` still answered, and so cannot be its replacement."""
    unanswered_search: int | None = None
    """The SEQ of the latest MF_HLRequest, until it is answered."""
    batches: int = 0
    """How often frames have come several at once. Any behind the answer are counted nowhere."""

    def is_ours(self, address: int) -> bool:
        """Whether an unaddressed handle may take a reply from there."""
        if self.sender not in (None, address):
            self.other_sender = address
            return False
        if self.other_sender is not None:
            self.neighbours.add(self.other_sender)
        return True
