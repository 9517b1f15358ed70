"""An asyncio manager for multi-drop RS485 lines of 13.56 MHz card readers."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from busmgr.bus import Bus, open_bus, timing
    from busmgr.cards import Card, Key, Uid
    from busmgr.errors import (
        AuthenticationError,
        BalanceError,
        BusmgrError,
        ConfigError,
        CorruptReplyError,
        DeadlockError,
        LineDownError,
        LinkError,
        NoCardError,
        NotAValueBlockError,
        OutcomeUnknownError,
        ReaderError,
        ReplyTimeoutError,
        UnsupportedError,
    )
    from busmgr.readers import Colour, MifareSession, Reader, UltralightSession
    from busmgr.readers.aabb import Cr500, Sl500
    from busmgr.readers.acg import AcgDual, AcgDualAscii
    from busmgr.readers.osdp import ChannelKey, Osdp
    from busmgr.readers.rfid_m1 import RfidM1
    from busmgr.readers.rhmmf1rw import Rhmmf1rw
    from busmgr.service import (
        CardArrived,
        CardLeft,
        Event,
        EventsLost,
        InputChanged,
        KeysEntered,
        LineDown,
        LineUp,
        Manager,
        OutputChanged,
        ReaderOffline,
        ReaderOnline,
        TamperChanged,
    )
else:
    # Names load on first use, so that the command line can take charge of signals at once.
    _VENDORS = ("rfid_m1", "aabb", "acg", "rhmmf1rw", "osdp")
    _HOMES = ("errors", "cards", "bus", "readers", "service", *(f"readers.{v}" for v in _VENDORS))

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            if value := getattr(import_module(f"busmgr.{home}"), name, None):
                return globals().setdefault(name, value)
        raise AttributeError(f"module 'busmgr' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AcgDual",
    "AcgDualAscii",
    "AuthenticationError",
    "BalanceError",
    "Bus",
    "BusmgrError",
    "Card",
    "CardArrived",
    "CardLeft",
    "ChannelKey",
    "Colour",
    "ConfigError",
    "CorruptReplyError",
    "Cr500",
    "DeadlockError",
    "Event",
    "EventsLost",
    "InputChanged",
    "Key",
    "KeysEntered",
    "LineDown",
    "LineDownError",
    "LineUp",
    "LinkError",
    "Manager",
    "MifareSession",
    "NoCardError",
    "NotAValueBlockError",
    "Osdp",
    "OutcomeUnknownError",
    "OutputChanged",
    "Reader",
    "ReaderError",
    "ReaderOffline",
    "ReaderOnline",
    "ReplyTimeoutError",
    "RfidM1",
    "Rhmmf1rw",
    "Sl500",
    "TamperChanged",
    "Uid",
    "UltralightSession",
    "UnsupportedError",
    "open_bus",
    "timing",
]
