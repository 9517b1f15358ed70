"""A simulated OSDP reader."""

from busmgr.sim.readers.osdp.quirks import Quirk
from busmgr.sim.readers.osdp.reader import SimOsdp

__all__ = ["Quirk", "SimOsdp"]
