"""Cards with money on them, and a reader that has one."""

from contextlib import asynccontextmanager

from busmgr.sim import MifareClassic
from tests.support import rig

DEBITS = "MF_Value", "rf_M1_decrement", "Decrement", "Value"


def purse(uid="1EA68671"):
    card = MifareClassic(uid)
    card.set_value(5, 100)
    return card


def swap(sim, card):
    sim.remove()
    sim.present(card)


@asynccontextmanager
async def till(variant, card):
    async with rig(variant.sim()) as r:
        r.sim.present(card)
        yield r
