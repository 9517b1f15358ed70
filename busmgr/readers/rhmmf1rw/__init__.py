"""The RHMMF1RW, an unaddressed MIFARE Classic reader with an STX/ACK handshake."""

from busmgr.readers.rhmmf1rw.handle import Rhmmf1rw
from busmgr.readers.rhmmf1rw.status import CheckStatus, Status

__all__ = ["CheckStatus", "Rhmmf1rw", "Status"]
