"""Made-up cards, saved in each tool's layout."""

import json

from busmgr import Key
from busmgr.cards import AccessBits, Layout, blocks_of
from busmgr.sim import MifareClassic

A, B = "13579BDF0246", "FDB975310ECA"


def locker(layout=Layout.CLASSIC_1K, uid="89D41B81"):
    card = MifareClassic(uid, layout)
    card.set_keys(1, Key(A), Key(B), AccessBits(0b100, 0b100, 0b100, 0b011))
    card.blocks[4] = b"room 12, shelf 3"
    return card


def raw(card):
    return b"".join(card.blocks)


def eml(card):
    return "".join(f"{block.hex().upper()}\n" for block in card.blocks)


def mct(card):
    return "\n".join(
        "\n".join([f"+Sector: {n}", *(card.blocks[b].hex().upper() for b in blocks_of(n))])
        for n in card.layout.sectors
    )


def proxmark(card):
    blocks = {str(number): block.hex().upper() for number, block in enumerate(card.blocks)}
    facts = {"UID": str(card.uid), "SAK": f"{card.sak:02X}"}
    return json.dumps({"FileType": "mfc v2", "Card": facts, "blocks": blocks}, indent=2)


def _flipper(card, facts, unit, rows):
    lines = ["Filetype: Flipper NFC device", "Version: 4", f"UID: {card.uid.hex(' ')}", *facts]
    lines += [f"{unit} {number}: {row.hex(' ').upper()}" for number, row in enumerate(rows)]
    return "\n".join(lines) + "\n"


def flipper(card):
    size = card.layout.name.removeprefix("CLASSIC_")
    return _flipper(card, ["# A remark", f"Mifare Classic type: {size}"], "Block", card.blocks)


def flipper_tag(tag, read=None):
    counts = f"Pages total: {len(tag.pages)}", f"Pages read: {read or len(tag.pages)}"
    return _flipper(tag, counts, "Page", tag.pages)


TEXT_FORMATS = eml, mct, proxmark, flipper
