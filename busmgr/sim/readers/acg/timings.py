"""How long the simulated reader takes, from Appendix D of its manual."""

from busmgr.readers.acg.registers import SELECTION_UNIT, Configuration, Flag, Register

_MILLISECONDS = {
    b"rb": 2.2,
    b"r": 2.2,
    b"wb": 11,
    b"w": 11,
    b"+": 18.4,
    b"-": 18.4,
    b"=": 18.5,
    b"rv": 2.3,
    b"wv": 10.5,
    b"l": 4.9,
}
# With a type A card, with another, and with none. Field resets come on top.
_SEARCH_MILLISECONDS = {
    b"s": (5.4, 22.8, 38),
    b"c": (2.8, 22.6, 54),
    b"h": (8.9, 14.4, 15),
    b"m": (5.8, 11.4, 67),
}
_WORST_SELECT = 55
_FACTORY = Configuration()


def search_time(code: bytes, settings: Configuration, found: str | None, worst: bool) -> float:
    """`found` is the family of the card. The figures for none are shared among the tag types."""
    type_a, other, empty = _SEARCH_MILLISECONDS[code]
    skips_reset = code == b"m" and settings[Flag.NO_MULTITAG_RESET]
    reset = 0 if skips_reset else settings.field_reset_time
    if found is not None and not worst:
        return (type_a if found == "iso14443a" else other) / 1000 + reset
    types = len(settings.tag_types)
    resets = 1 if code == b"m" and not worst else types
    longer_timeouts = max(0, settings.selection_time - _FACTORY.selection_time)
    return (_WORST_SELECT if worst else empty) / 1000 * types / 3 + resets * reset + longer_timeouts


def command_time(code: bytes, arguments: bytes, settings: Configuration, failed: bool) -> float:
    """For all but a search. It is 0 where the manual gives no time, or a tiny one."""
    multiplier = settings[Flag.RECOVERY_MULTIPLIER] + 1
    milliseconds = _MILLISECONDS.get(code, 0)
    if code == b"l" and failed:
        milliseconds += 1000 * SELECTION_UNIT * settings[Register.SELECTION_TIMEOUT_A]
    elif code == b"pon":
        milliseconds = multiplier * settings[Register.RESET_RECOVERY_TIME]
    elif code == b"y" and not failed:
        milliseconds = arguments[0] + multiplier * arguments[1]
    elif code == b"ds" and not failed:
        milliseconds = 28.8 if arguments[0] & 0b010 else 9.7
    return milliseconds / 1000
