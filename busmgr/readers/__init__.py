"""The handle that all models share, and the parts from which a driver is built."""

from busmgr.bus import Done, Exchange, Match, Repeat, Send, Step
from busmgr.readers import fields
from busmgr.readers.command import Command, VendorStatus
from busmgr.readers.framing import BadFrameError, Deframer, FramedExchange, NotAFrameError, xor
from busmgr.readers.handle import Colour, Reader
from busmgr.readers.session import MifareSession
from busmgr.readers.steps import CardSteps

__all__ = [
    "BadFrameError",
    "CardSteps",
    "Colour",
    "Command",
    "Deframer",
    "Done",
    "Exchange",
    "FramedExchange",
    "Match",
    "MifareSession",
    "NotAFrameError",
    "Reader",
    "Repeat",
    "Send",
    "Step",
    "VendorStatus",
    "fields",
    "xor",
]
