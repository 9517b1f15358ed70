"""AA BB status codes. The manuals list none; these are what real readers are known to send."""

from busmgr.errors import AuthenticationError, NoCardError
from busmgr.readers.command import VendorStatus


class Status(VendorStatus):
    """A failure names the step that failed, not its cause."""

    OK = 0x00, "success"
    SELECT_FAILED = 0x0A, "anticollision or select failed; hold one card to the reader"
    UNKNOWN_COMMAND = 0x0B, "this firmware does not have the command"
    BAD_PARAMETER = 0x0C, "the reader does not accept these arguments"
    NO_CARD = 0x0D, "there is no card; hold one to the reader", NoCardError
    REQUEST_FAILED = 0x14, "no card answered; hold one to the reader", NoCardError
    RESET_FAILED = 0x15, "the card could not be reset; check that it speaks ISO 14443-4"
    AUTHENTICATION_FAILED = 0x16, "the card rejected the key, or has gone", AuthenticationError
    READ_FAILED = 0x17, "the read failed; check that the card is selected, and allows it"
    WRITE_FAILED = 0x18, "the write failed; check that the card is selected, and allows it"


ABOUT_THE_REQUEST = (Status.UNKNOWN_COMMAND, Status.BAD_PARAMETER)
"""The statuses that say nothing about a card."""
