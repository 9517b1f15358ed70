"""The handle that all models share, and the parts from which a driver is built."""

from busmgr.readers.command import Command, VendorStatus
from busmgr.readers.framing import BadFrameError, Deframer, FramedExchange, NotAFrameError
from busmgr.readers.handle import Colour, Reader
from busmgr.readers.session import MifareSession
from busmgr.readers.steps import CardSteps

__all__ = [
    "BadFrameError",
    "CardSteps",
    "Colour",
    "Command",
    "Deframer",
    "FramedExchange",
    "MifareSession",
    "NotAFrameError",
    "Reader",
    "VendorStatus",
]
