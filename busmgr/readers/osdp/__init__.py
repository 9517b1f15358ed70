"""OSDP (SIA 2.2, IEC 60839-11-5): the control panel's side, with the secure channel."""

from busmgr.readers.osdp.handle import Osdp
from busmgr.readers.osdp.keys import ChannelKey
from busmgr.readers.osdp.results import Capabilities, Capability, Function, Identity, LocalStatus
from busmgr.readers.osdp.status import Nak

__all__ = [
    "Capabilities",
    "Capability",
    "ChannelKey",
    "Function",
    "Identity",
    "LocalStatus",
    "Nak",
    "Osdp",
]
