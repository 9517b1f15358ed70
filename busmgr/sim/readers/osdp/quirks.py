"""How real OSDP readers are reported to differ."""

from enum import Flag, auto


class Quirk(Flag):
    """Join them with `|`."""

    NONE = 0
    NO_MARK = auto()
    CHECKSUM = auto()
    """Replies end in a checksum, whatever the command ended in."""
    NEEDS_POLL = auto()
    """It ignores ID until it has been polled, and then volunteers its inputs."""
    REFUSES_CHALLENGE = auto()
    """It lists security, and answers CHLNG with NAK 06."""
    WRONG_KEY_FLAG = auto()
    """CCRYPT names the key that is not in use."""
    PLAIN_KEYSET_ACK = auto()
    EARLY_SPEED_CHANGE = auto()
    """COM is sent at the new speed."""
    EMPTY_ENCRYPTED = auto()
    """A reply without data claims to be encrypted."""
    PADDED_EMPTY = auto()
    """A reply without data has an encrypted block of padding."""
    READABLE_STATUS = auto()
    """Status queries are answered unencrypted, in a command's type of block, as by libosdp."""
    CARDS_AS_TEXT = auto()
    """Cards come as FMT, in hex digits, with a count that is two too high."""
    KEYS_AS_CARDS = auto()
    """Each key comes as RAW of 8 bits, as from a Wiegand converter."""
    KEYS_GATHERED = auto()
    """All the keys of one `press` come in one reply."""
    NO_TIMERS = auto()
    """It lists LEDs that only switch, and refuses timed LEDs and outputs."""
