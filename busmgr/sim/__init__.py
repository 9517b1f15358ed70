"""Lines, readers, cards and faults in software, for testing code that uses busmgr."""

from busmgr.sim import faults
from busmgr.sim.cards.base import SimCard
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.cards.desfire import Desfire
from busmgr.sim.cards.iso15693 import Iso15693Tag, Srf55v
from busmgr.sim.cards.shc1102 import Shc1102
from busmgr.sim.cards.smartcard import Phone, SmartCard
from busmgr.sim.cards.st import Sr176, Srix4k
from busmgr.sim.cards.type_b import At88rf020, TypeBCard
from busmgr.sim.cards.ultralight import Ntag, Ultralight, UltralightC, UltralightEv1
from busmgr.sim.line import SimLine
from busmgr.sim.reader import SimReader
from busmgr.sim.readers.aabb import SimCr500, SimSl500
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii
from busmgr.sim.readers.osdp import SimOsdp
from busmgr.sim.readers.rfid_m1 import SimRfidM1
from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw
from busmgr.sim.serve import Gateway, Pty, serve_pty, serve_tcp

__all__ = [
    "At88rf020",
    "Desfire",
    "Gateway",
    "Iso15693Tag",
    "MifareClassic",
    "Ntag",
    "Phone",
    "Pty",
    "Shc1102",
    "SimAcgDual",
    "SimAcgDualAscii",
    "SimCard",
    "SimCr500",
    "SimLine",
    "SimOsdp",
    "SimReader",
    "SimRfidM1",
    "SimRhmmf1rw",
    "SimSl500",
    "SmartCard",
    "Sr176",
    "Srf55v",
    "Srix4k",
    "TypeBCard",
    "Ultralight",
    "UltralightC",
    "UltralightEv1",
    "faults",
    "serve_pty",
    "serve_tcp",
]
