"""Lines, readers, cards and faults in software, for testing code that uses busmgr."""

from busmgr.sim import faults
from busmgr.sim.cards.base import SimCard
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.line import SimLine
from busmgr.sim.reader import SimReader
from busmgr.sim.readers.rfid_m1 import SimRfidM1
from busmgr.sim.serve import Gateway, Pty, serve_pty, serve_tcp

__all__ = [
    "Gateway",
    "MifareClassic",
    "Pty",
    "SimCard",
    "SimLine",
    "SimReader",
    "SimRfidM1",
    "faults",
    "serve_pty",
    "serve_tcp",
]
