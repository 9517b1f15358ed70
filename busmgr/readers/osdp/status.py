"""The reasons that a NAK gives."""

from busmgr.errors import DamagedRequestError
from busmgr.readers.command import VendorStatus


class Nak(VendorStatus):
    """`ReaderError.status` from an OSDP reader."""

    BAD_CHECK = 0x01, "the reader found the command damaged", DamagedRequestError
    BAD_LENGTH = 0x02, "the command has a length that the reader does not take"
    UNKNOWN_COMMAND = 0x03, "the reader does not have this command"
    SEQUENCE = 0x04, "the reader expected another sequence number", DamagedRequestError
    SECURITY_REFUSED = 0x05, "the reader refused the secure channel", DamagedRequestError
    SESSION_REQUIRED = 0x06, "the reader wants a secure session", DamagedRequestError
    BIOMETRIC_TYPE = 0x07, "the reader does not have this type of biometrics"
    BIOMETRIC_FORMAT = 0x08, "the reader does not have this format of biometrics"
    BAD_RECORD = 0x09, "the reader could not carry this out"
