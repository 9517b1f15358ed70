"""The RFID-M1, protocol revision 2.10."""

from busmgr.readers.rfid_m1.handle import RfidM1
from busmgr.readers.rfid_m1.results import Anticollision, Balance, Blocks, Identity
from busmgr.readers.rfid_m1.status import Status

__all__ = ["Anticollision", "Balance", "Blocks", "Identity", "RfidM1", "Status"]
