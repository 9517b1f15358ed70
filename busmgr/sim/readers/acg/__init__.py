"""A simulated ACG Dual 2.2."""

from busmgr.sim.readers.acg.reader import SimAcgDual, SimAcgDualAscii

__all__ = ["SimAcgDual", "SimAcgDualAscii"]
