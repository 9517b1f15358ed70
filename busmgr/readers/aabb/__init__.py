"""The CR500 and the SL500, whose frames begin AA BB."""

from busmgr.readers.aabb.cr500 import Cr500
from busmgr.readers.aabb.results import Activation, Atqb, SystemInformation, VicinityTag
from busmgr.readers.aabb.sl500 import Sl500
from busmgr.readers.aabb.status import Status

__all__ = ["Activation", "Atqb", "Cr500", "Sl500", "Status", "SystemInformation", "VicinityTag"]
