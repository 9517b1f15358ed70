"""RFID-M1 status codes, under the manual's names."""

from busmgr.errors import (
    AuthenticationError,
    DamagedRequestError,
    NoCardError,
    NotAValueBlockError,
    RadioError,
)
from busmgr.readers.command import VendorStatus


class Status(VendorStatus):
    OK = 0x00, "success"
    PARA_ERR = 0x01, "an argument is out of the reader's range"
    TMO_ERR = 0x04, "the reader ran out of time; try again"
    SEQ_ERR = 0x05, "the sequence number was out of order; check for a second master"
    CMD_ERR = 0x06, "this firmware does not have the command"
    CHKSUM_ERR = 0x07, "the request arrived damaged; check the wiring", DamagedRequestError
    INTR_ERR = 0x08, "the reader failed internally; power-cycle it"
    NOTAG_ERR = 0x11, "no card answered; hold one to the reader", NoCardError
    CRC_ERR = 0x12, "the card's answer had a bad CRC; hold it closer", RadioError
    PARITY_ERR = 0x13, "the card's answer had bad parity; hold it closer", RadioError
    BITCNT_ERR = 0x14, "the card's answer had the wrong number of bits", RadioError
    BYTECNT_ERR = 0x15, "the card's answer had the wrong number of bytes", RadioError
    CRD_ERR = 0x16, "the card refused or broke off; check the block's access bits"
    MF_AUTHERR = 0x20, "the card rejected the key; check it and its kind", AuthenticationError
    MF_SERNRERR = 0x21, "the card in the field is not the one asked for", NoCardError
    MF_NOAUTHERR = 0x22, "the sector has not been authenticated", AuthenticationError
    MF_VALFMT = 0x23, "the block is not a value block; format it first", NotAValueBlockError
    MF_VAL = 0x24, "the value operation failed; check the block's access bits"
