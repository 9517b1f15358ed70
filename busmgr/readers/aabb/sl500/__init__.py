"""The SL500: its driver, and a file for each kind of card that the CR500 lacks."""

from busmgr.readers.aabb.sl500.handle import Sl500

__all__ = ["Sl500"]
