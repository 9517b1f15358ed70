"""RHMMF1RW status codes, under the manual's names with their spelling mended."""

from busmgr.errors import AuthenticationError, DamagedRequestError, NoCardError, RadioError
from busmgr.readers.command import VendorStatus


class Status(VendorStatus):
    MI_OK = 0, "success"
    MI_NOTAGERR = 1, "no card answered; hold one to the reader", NoCardError
    MI_CRCERR = 2, "the card's answer had a bad CRC; hold it closer", RadioError
    MI_EMPTY = 3, "the value would overflow"
    MI_AUTHERR = 4, "the card rejected the key; check it and its kind", AuthenticationError
    MI_PARITYERR = 5, "the card's answer had bad parity; hold it closer", RadioError
    MI_CODEERR = 6, "the command's checksum was wrong; check the wiring", DamagedRequestError
    MI_SERNRERR = 8, "the card's UID arrived damaged; hold it closer", RadioError
    MI_KEYERR = 9, "the reader could not load the key; store it again", AuthenticationError
    MI_NOTAUTHERR = 10, "the sector has not been authenticated", AuthenticationError
    MI_BITCOUNTERR = 11, "the card's answer had the wrong number of bits", RadioError
    MI_BYTECOUNTERR = 12, "the card's answer had the wrong number of bytes", RadioError
    MI_TRANSERR = 14, "the transfer failed; check the block's access bits"
    MI_WRITEERR = 15, "the write failed; check the block's access bits"
    MI_INCRERR = 16, "the increment failed; check the block's format and access bits"
    MI_DECRERR = 17, "the decrement failed; check the block's format and access bits"
    MI_READERR = 18, "the read failed; check the block's access bits"
    MI_COLLERR = 24, "several cards answered; present one at a time", RadioError
    MI_ACCESSTIMEOUT = 27, "the reader ran out of time; try again"
    MI_QUIT = 30, "the reader gave the command up; try again"
    COMM_ERR = 255, "the command was not understood; check the wiring", DamagedRequestError


class CheckStatus(VendorStatus):
    """What Check_Write means by the codes that it shares with `Status`."""

    MIS_CHECK_OK = 0, "the block holds that data"
    MIS_CHK_FAILED = 1, "the block could not be read; check the card and the stored key"
    MIS_CHK_COMPERR = 2, "the block holds other data"
