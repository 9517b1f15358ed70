"""The handle that all models share, and the parts from which a driver is built."""

from busmgr.bus import Done, Exchange, Match, Repeat, Send, Step
from busmgr.readers import fields
from busmgr.readers.channel import Channel
from busmgr.readers.command import Command, VendorStatus
from busmgr.readers.driver import Colour, Driver
from busmgr.readers.framing import BadFrameError, Deframer, FramedExchange, NotAFrameError, xor
from busmgr.readers.handle import Reader
from busmgr.readers.polling import FieldDriver
from busmgr.readers.sessions.classic import MifareSession
from busmgr.readers.sessions.ultralight import UltralightSession
from busmgr.readers.steps import CardSteps

__all__ = [
    "BadFrameError",
    "CardSteps",
    "Channel",
    "Colour",
    "Command",
    "Deframer",
    "Done",
    "Driver",
    "Exchange",
    "FieldDriver",
    "FramedExchange",
    "Match",
    "MifareSession",
    "NotAFrameError",
    "Reader",
    "Repeat",
    "Send",
    "Step",
    "UltralightSession",
    "VendorStatus",
    "fields",
    "xor",
]
