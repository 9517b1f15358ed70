"""A DESFire card with DES and 3DES keys."""

from busmgr.sim.cards.desfire.card import Desfire
from busmgr.sim.cards.desfire.files import DesfireError

__all__ = ["Desfire", "DesfireError"]
