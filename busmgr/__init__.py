"""An asyncio manager for multi-drop RS485 lines of 13.56 MHz card readers."""

from busmgr.bus import Bus, open_bus, timing
from busmgr.cards import Card, Key, Uid
from busmgr.errors import (
    AuthenticationError,
    BusmgrError,
    ConfigError,
    CorruptReplyError,
    LineDownError,
    NoCardError,
    OutcomeUnknownError,
    ReaderError,
    ReplyTimeoutError,
    UnsupportedError,
)
from busmgr.readers import MifareSession, Reader
from busmgr.readers.rfid_m1 import RfidM1

__all__ = [
    "AuthenticationError",
    "Bus",
    "BusmgrError",
    "Card",
    "ConfigError",
    "CorruptReplyError",
    "Key",
    "LineDownError",
    "MifareSession",
    "NoCardError",
    "OutcomeUnknownError",
    "Reader",
    "ReaderError",
    "ReplyTimeoutError",
    "RfidM1",
    "Uid",
    "UnsupportedError",
    "open_bus",
    "timing",
]
