"""A simulated CR500 and SL500."""

from busmgr.sim.readers.aabb.cr500 import SimCr500
from busmgr.sim.readers.aabb.sl500 import SimSl500

__all__ = ["SimCr500", "SimSl500"]
