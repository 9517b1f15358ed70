"""The reader's error letters, and the statuses that it passes on from a DESFire card."""

from busmgr.errors import AuthenticationError, NoCardError
from busmgr.readers.command import VendorStatus


class Status(VendorStatus):
    UNKNOWN_COMMAND = ord("?"), "the reader does not know the command, or it arrived damaged"
    COLLISION = ord("C"), "a collision, or a bad CRC or MAC; hold one card closer"
    FAILURE = ord("F"), "it failed, or read back differently; check the login and the access bits"
    NOT_A_VALUE = ord("I"), "the block is not a value block; format it first"
    NO_TAG = ord("N"), "no card answered; hold one to the reader", NoCardError
    WRONG_MODE = ord("O"), "the command is not for this type of card, or no file is selected"
    OUT_OF_RANGE = ord("R"), "an argument is out of the reader's range"
    AUTHENTICATION = ord("X"), "the card rejected the key; check it", AuthenticationError


class DesfireStatus(VendorStatus):
    NO_CHANGES = 0x0C, "there was nothing to commit or abort"
    MEMORY_FULL = 0x0E, "the card is full; only formatting it frees memory"
    BAD_COMMAND = 0x1C, "the card does not know the command"
    INTEGRITY = 0x1E, "a CRC or MAC did not match; check the keys"
    NO_SUCH_KEY = 0x40, "the application has no key of that number"
    LENGTH = 0x7E, "the command had the wrong length"
    DENIED = 0x9D, "the card's settings or its state do not allow that"
    PARAMETER = 0x9E, "an argument does not suit the card or the file"
    NO_APPLICATION = 0xA0, "the card has no such application"
    APPLICATION_INTEGRITY = 0xA1, "the application is damaged, and has been disabled"
    AUTHENTICATION = (
        0xAE,
        "the key is wrong, is an AES key, or is not the one needed",
        AuthenticationError,
    )
    MORE_FRAMES = 0xAF, "the card expected a further frame"
    OUT_OF_BOUNDS = 0xBE, "that is beyond the file's size or its limits"
    CARD_INTEGRITY = 0xC1, "the card is damaged, and has been disabled"
    ABORTED = 0xCA, "the previous command was left unfinished"
    DISABLED = 0xCD, "the card has been disabled"
    TOO_MANY_APPLICATIONS = 0xCE, "the card holds as many applications as it can"
    DUPLICATE = 0xDE, "that application or file exists already"
    MEMORY_FAULT = 0xEE, "the card could not finish writing; hold it closer"
    NO_FILE = 0xF0, "the application has no such file"
    FILE_INTEGRITY = 0xF1, "the file is damaged, and has been disabled"
