"""The ACG Dual 2.2, in binary and in ASCII mode."""

from busmgr.readers.acg.desfire.session import DesfireSession
from busmgr.readers.acg.desfire.settings import (
    AccessRights,
    CardVersion,
    Communication,
    DataFile,
    FileType,
    KeySettings,
    RecordFile,
    ValueFile,
)
from busmgr.readers.acg.handles.modes import AcgDual, AcgDualAscii
from busmgr.readers.acg.keys import DesKey
from busmgr.readers.acg.registers import Configuration, Flag, Register
from busmgr.readers.acg.status import DesfireStatus, Status
from busmgr.readers.acg.tags import Activation

__all__ = [
    "AccessRights",
    "AcgDual",
    "AcgDualAscii",
    "Activation",
    "CardVersion",
    "Communication",
    "Configuration",
    "DataFile",
    "DesKey",
    "DesfireSession",
    "DesfireStatus",
    "FileType",
    "Flag",
    "KeySettings",
    "RecordFile",
    "Register",
    "Status",
    "ValueFile",
]
