"""UIDs, keys and the MIFARE Classic memory format. Nothing here does I/O."""

from busmgr.cards.access import AccessBits, DataRights, TrailerRights
from busmgr.cards.card import Card, Family
from busmgr.cards.key import Key, KeyKind
from busmgr.cards.layout import BLOCK_SIZE, Layout, blocks_of, is_trailer, sector_of, trailer_of
from busmgr.cards.uid import Uid, Wiegand
from busmgr.cards.value import decode_value, encode_value

__all__ = [
    "BLOCK_SIZE",
    "AccessBits",
    "Card",
    "DataRights",
    "Family",
    "Key",
    "KeyKind",
    "Layout",
    "TrailerRights",
    "Uid",
    "Wiegand",
    "blocks_of",
    "decode_value",
    "encode_value",
    "is_trailer",
    "sector_of",
    "trailer_of",
]
