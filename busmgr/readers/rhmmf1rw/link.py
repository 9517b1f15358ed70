"""What one RHMMF1RW's exchanges share: the sequence number, and when Config is needed.

One that has restarted may answer with silence, an error or "no card". Config mends that, but it
drops the selected card, so it is not sent lightly.
"""

from itertools import cycle
from typing import Any

from busmgr.bus import Repeat
from busmgr.errors import DamagedRequestError, NoCardError, RadioError, ReaderError
from busmgr.readers.rhmmf1rw import commands as c
from busmgr.readers.rhmmf1rw.commands import RhCommand

# A result has no start byte but its number, so avoid control characters and turnaround noise.
_SEQUENCES = range(0x20, 0x80)
_LED_COMMANDS = (c.SET_LED_BIT.code, c.CLEAR_LED_BIT.code)


class Link:
    """It learns from the exchanges themselves, and so in the order that the reader sees them."""

    def __init__(self, *, sends_config: bool = False) -> None:
        """Without `sends_config` it leaves the reader as it is, as a scan must."""
        self._sends_config = sends_config
        self._numbers = cycle(_SEQUENCES)
        self.sequence = self.previous = _SEQUENCES[-1]
        self.config_due = False
        self.dormant = False
        """Whether the user has asked for standby or no field, which Config would undo."""
        self.was_deaf = False
        """Whether an STX has gone unanswered since Config, as it would during a restart."""
        self._withheld = 0
        """How many commands in a row have been taken and not answered."""
        self._card_is_evidence = False
        """Whether a debit is unanswered. A card still authenticated has been nowhere else."""
        self._led: RhCommand[Any] | None = None

    def advance(self) -> None:
        self.previous, self.sequence = self.sequence, next(self._numbers)

    def plan(self, command: RhCommand[Any], refused: bool = False) -> list[RhCommand[Any]]:
        """What to send for this command: itself, after any set-up that is called for."""
        if command is not c.CONFIG and not (refused or self._needs_config(command)):
            return [command]
        # Config may reset the LED.
        led = [] if self._led is None or command.code in _LED_COMMANDS else [self._led]
        return [c.CONFIG, *led] if command is c.CONFIG else [c.CONFIG, *led, command]

    def may_mend(self, command: RhCommand[Any], refusal: ReaderError) -> bool:
        """Whether Config could cure this refusal, and may be sent now."""
        if not command.standalone or isinstance(refusal, RadioError | DamagedRequestError):
            return False
        if isinstance(refusal, NoCardError) and not self.was_deaf:
            return False
        if command.repeat is Repeat.NEVER:
            self.config_due = True
            return False
        return self._may_configure(command)

    def handed_over(self, command: RhCommand[Any]) -> None:
        self._withheld += 1
        if command.code in _LED_COMMANDS:
            self._led = None
        if command.repeat is Repeat.NEVER and not command.standalone:
            self._card_is_evidence = True

    def answered(self, command: RhCommand[Any], status: int) -> None:
        self._withheld = 0
        self._card_is_evidence &= command.signal
        if status == 0 and command is c.CONFIG:
            self.config_due = self.was_deaf = False
        elif status == 0 and command.code in _LED_COMMANDS:
            self._led = command

    def _needs_config(self, command: RhCommand[Any]) -> bool:
        if command.signal:  # it may be in the middle of a session, so one loss is not enough
            suspect = self._withheld > 1
        else:
            suspect = command.standalone and (self._withheld > 0 or self.was_deaf)
        return (self.config_due or suspect) and self._may_configure(command)

    def _may_configure(self, command: RhCommand[Any]) -> bool:
        is_harmless = command is c.REQUEST or not self._card_is_evidence
        return self._sends_config and is_harmless and not self.dormant
