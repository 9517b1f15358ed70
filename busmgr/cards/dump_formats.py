"""Dumps as libnfc, Proxmark, MIFARE Classic Tool and Flipper save them.

The format is told from the contents. An error names a line and never quotes it: it may hold keys.
"""

import codecs
import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from busmgr._secrecy import hides_locals
from busmgr.cards.card import Card
from busmgr.cards.dump import KEY_PARTS, ClassicDump, Row, TagDump, card_in, whole
from busmgr.cards.layout import BLOCK_SIZE, Layout, blocks_of, trailer_of
from busmgr.cards.pages import PAGE_SIZE
from busmgr.cards.uid import CASCADE_TAG, Uid

LARGEST_DUMP = 2**20

Dump = ClassicDump | TagDump
_Lines = list[tuple[int, str]]

# 128 blocks are a MIFARE Plus 2K, which is the start of a 4K.
_LAYOUT_BY_BLOCKS = {len(each.blocks): each for each in Layout} | {128: Layout.CLASSIC_4K}
_FLIPPER_SIZES = {"mini": Layout.MINI, "1k": Layout.CLASSIC_1K, "4k": Layout.CLASSIC_4K}
_TAG_SIZES = range(16, 257)
# Proxmark puts a tag's version, signature and counters first, in 14 pages or formerly 12.
_TAG_HEADINGS = (0, 14, 12)
_SEPARATORS = re.compile(r"0[xX]|[\s:,]")
_DIGITS = re.compile(r"[0-9a-f?-]*", re.I)
_SECTOR = re.compile(r"\+\s*sector\s*:?\s*([0-9]{1,3})", re.I)
_NOT_TEXT = re.compile(r"[\0-\x08\x0e-\x19]")
# Byte order marks, DOS's end mark, a terminal's colours, a chat's fences and lines of comment.
_PASTED = re.compile(r"[\ufeff\x1a]|\x1b\[[0-9;]{0,20}m|^(?:```|//)[^\r\n]*", re.M)
_FORMATS = "a raw .mfd or .bin file, Proxmark's .eml or .json, a .mct or Flipper's .nfc"


class NotADumpError(ValueError):
    """It is in none of the formats, as against damaged in one of them."""


@hides_locals
def read_dump(data: bytes | str) -> Dump:
    """The card in a file's contents. Raises `ValueError` for anything else."""
    if len(data) > LARGEST_DUMP:
        raise NotADumpError(f"it is over {LARGEST_DUMP // 2**20} MiB, which no card's dump is")
    if not data:
        raise NotADumpError("it is empty")
    if isinstance(data, str):
        return _from_text(data)
    text = _decode(data := bytes(data))
    return _from_raw(data) if text is None else _from_text(text)


def _decode(data: bytes) -> str | None:
    """All that matters in a dump is ASCII, so the zeros among its first bytes tell the encoding."""
    encoding = json.detect_encoding(data.removeprefix(codecs.BOM_UTF8))
    text = data.decode(encoding, "replace")
    is_utf8 = encoding == "utf-8" and "\ufffd" not in text
    is_legible = is_utf8 or len(text.encode("ascii", "ignore")) > len(text) // 2
    return text if is_legible and not _NOT_TEXT.search(text) else None


def _from_text(text: str) -> Dump:
    text = _PASTED.sub("", text)
    if text.lstrip().startswith("{"):
        return _from_json(text)
    stripped = (line.partition("#")[0].strip() for line in text.replace("\r\r", "\r").splitlines())
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line]
    if any(line.lower().startswith("filetype:") for _, line in lines[:5]):
        return _from_flipper(lines)
    if any(_SECTOR.fullmatch(line) for _, line in lines):
        return _from_mct(lines)
    return _from_eml(lines)


# The formats


def _from_raw(data: bytes) -> Dump:
    if len(data) % BLOCK_SIZE == 0 and len(data) // BLOCK_SIZE in _LAYOUT_BY_BLOCKS:
        return _from_blocks(_cut(tuple(data), BLOCK_SIZE))
    if len(data) % PAGE_SIZE == 0 and (tag := _from_pages(_cut(tuple(data[:2048]), PAGE_SIZE))):
        return tag
    raise NotADumpError(
        f"a raw dump has 320, 1024 or 4096 bytes, not {len(data)}, or else begins with the UID "
        "of an Ultralight or NTAG"
    )


def _from_eml(lines: _Lines) -> Dump:
    """A block or a page on each line, or the whole card on one."""
    digits = (_SEPARATORS.sub("", line) for _, line in lines)
    widths = Counter(len(each) // 2 for each in digits if _DIGITS.fullmatch(each))
    width, count = max(widths.items(), key=lambda pair: pair[1], default=(0, 0))
    if len(lines) == 1 and width >= _TAG_SIZES[0] * PAGE_SIZE:
        return _from_raw(_required(lines[0][1], width, f"line {lines[0][0]}"))
    if width not in (BLOCK_SIZE, PAGE_SIZE) or count <= len(lines) // 2:
        raise NotADumpError(f"it is not a card's dump: give {_FORMATS}")
    rows = [_row(line, width, f"line {number}") for number, line in lines[:1000]]
    if width == PAGE_SIZE:
        if (tag := _from_pages(rows)) is None:
            raise ValueError("it does not begin with a tag's UID, or has under 16 pages")
        return tag
    if len(lines) not in _LAYOUT_BY_BLOCKS:
        raise ValueError(f"it has {len(lines)} blocks, and a card has 20, 64 or 256; is it whole?")
    return _from_blocks(rows)


def _from_mct(lines: _Lines) -> Dump:
    sectors: dict[int, _Lines] = {}
    current: _Lines | None = None
    for number, line in lines:
        if heading := _SECTOR.fullmatch(line):
            if int(heading[1]) in sectors or int(heading[1]) not in Layout.CLASSIC_4K.sectors:
                raise ValueError(f"line {number} repeats a sector, or names one past 39")
            current = sectors[int(heading[1])] = []
        elif line.lower().startswith(("+uid", "*", "no keys found")):
            continue
        elif current is None:
            raise ValueError(f"line {number} comes before the first +Sector line")
        else:
            current.append((number, line))
    blocks = {}
    for sector, rows in sectors.items():
        if len(rows) not in (0, len(numbers := blocks_of(sector))):
            raise ValueError(
                f"sector {sector}, from line {rows[0][0]}, has {len(rows)} blocks of {len(numbers)}"
            )
        for block, (number, line) in zip(numbers, rows, strict=False):
            blocks[block] = _row(line, BLOCK_SIZE, f"line {number}")
    return _classic(blocks)


def _from_flipper(lines: _Lines) -> Dump:
    facts: dict[str, str] = {}
    rows: dict[str, dict[int, Row]] = {"block": {}, "page": {}}
    for number, line in lines:
        name, _, value = (" ".join(part.lower().split()) for part in line.partition(":"))
        if place := re.fullmatch(r"(block|page) ([0-9]{1,9})", name):
            if int(place[2]) in rows[place[1]]:
                raise ValueError(f"line {number} repeats a {place[1]}")
            width = BLOCK_SIZE if place[1] == "block" else PAGE_SIZE
            rows[place[1]][int(place[2])] = _row(value, width, f"line {number}")
        elif re.match(r"(block|page)\b(?! (count|size))", name) or ":" not in line:
            raise ValueError(f"line {number} is damaged: it should be a name, a colon and a value")
        else:
            facts[name] = value
    if pages := rows["page"]:
        # Pages that it could not read are written as zeros.
        read = facts.get("pages read", "")
        count = int(read) if re.fullmatch(r"[0-9]{1,3}", read) else len(pages)
        return _tag({page: row for page, row in pages.items() if page < count}, max(pages) + 1)
    if not rows["block"]:
        raise NotADumpError("this Flipper file holds no MIFARE Classic, Ultralight or NTAG memory")
    layout = _FLIPPER_SIZES.get(facts.get("mifare classic type", ""))
    return _classic(rows["block"], _uid(facts.get("uid")), layout)


def _from_json(text: str) -> Dump:
    try:
        top = _table(json.loads(text))
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON; is the file whole?") from None
    except (RecursionError, ValueError):
        raise ValueError("its JSON is nested too deeply, or has a huge number") from None
    if not (listed := _numbered(top.get("blocks"))):
        raise ValueError('its JSON has no "blocks", as a Proxmark dump does')
    first = _SEPARATORS.sub("", str(next(iter(listed.values()))))
    width = PAGE_SIZE if len(first) == 2 * PAGE_SIZE else BLOCK_SIZE
    rows = {number: _row(digits, width, f"block {number}") for number, digits in listed.items()}
    if width == PAGE_SIZE:
        return _tag(rows, max(rows) + 1)
    # A trailer may be as the card showed it, with zeros for the keys that are listed apart.
    for sector, keys in _numbered(top.get("sectorkeys")).items():
        trailer = list(rows.get(block := trailer_of(sector), (None,) * BLOCK_SIZE))
        for kind, part in KEY_PARTS.items():
            if (key := _table(keys).get(f"key{kind.lower()}")) and not any(trailer[part]):
                trailer[part] = _row(key, 6, f"key {kind} of sector {sector}")
        rows[block] = tuple(trailer)
    card = _table(top.get("card"))
    sak = whole(_row(card.get("sak") or "??", 1, "the SAK"))
    stated = None if sak is None else Card(Uid(bytes(4)), sak=sak[0]).layout
    return _classic(rows, _uid(card.get("uid")), _LAYOUT_BY_BLOCKS.get(len(rows), stated))


# What they share


def _from_blocks(rows: list[Row]) -> ClassicDump:
    """Every block of a card in turn. libnfc's tools pad a smaller card to 4096 bytes."""
    layout, makers = _LAYOUT_BY_BLOCKS[len(rows)], whole(rows[0])
    stated = card_in(makers).layout if makers else None
    if stated and stated.value < layout.value and not any(map(any, rows[len(stated.blocks) :])):
        layout = stated
    return _classic(dict(enumerate(rows[: len(layout.blocks)])), None, layout)


def _classic(
    blocks: Mapping[int, Row], uid: Uid | None = None, layout: Layout | None = None
) -> ClassicDump:
    """The size is as stated, or else as in block 0, and never too small for the blocks."""
    if not blocks:
        raise ValueError("no block in it was read")
    if makers := whole(blocks.get(0, ())):
        card = card_in(makers)
        uid, layout = uid or card.uid, layout or card.layout
    least = (layout or Layout.CLASSIC_1K).value
    for each in Layout:
        if each.value >= least and max(blocks) in each.blocks:
            return ClassicDump(uid, each, blocks)
    raise ValueError(f"it has a block {max(blocks)}, and the largest card ends at 255")


def _from_pages(rows: list[Row]) -> TagDump | None:
    """Every page of a tag in turn, found by the two check bytes of its UID."""
    for heading in _TAG_HEADINGS:
        pages = rows[heading:]
        if len(pages) in _TAG_SIZES and (start := whole(pages[0] + pages[1] + pages[2][:1])):
            a, b, c, first_check, d, e, f, g, second_check = start
            if (CASCADE_TAG ^ a ^ b ^ c, d ^ e ^ f ^ g) == (first_check, second_check):
                return TagDump(len(pages), dict(enumerate(pages)))
    return None


def _tag(pages: Mapping[int, Row], size: int) -> TagDump:
    if not (whole(pages.get(0, ())) and whole(pages.get(1, ()))):
        raise ValueError("pages 0 and 1, which hold the tag's UID, were not read")
    return TagDump(size, pages)


def _row(text: object, width: int, where: str) -> Row:
    digits = _SEPARATORS.sub("", text) if isinstance(text, str) else ""
    if len(digits) != 2 * width or not _DIGITS.fullmatch(digits):
        raise ValueError(f"{where} should have {2 * width} hex digits, with ?? or -- for a gap")
    pairs = (digits[at : at + 2] for at in range(0, len(digits), 2))
    return tuple(int(pair, 16) if pair.isalnum() else None for pair in pairs)


def _required(text: str, width: int, where: str) -> bytes:
    if (data := whole(_row(text, width, where))) is None:
        raise ValueError(f"{where} has gaps; put each block on a line of its own")
    return data


def _cut(row: Row, width: int) -> list[Row]:
    return [row[at : at + width] for at in range(0, len(row), width)]


def _uid(text: Any) -> Uid | None:
    return Uid(text) if text else None


def _table(value: object) -> dict[str, Any]:
    """A JSON object with its names in lower case, or a list as one that counts from 0."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    items = value.items() if isinstance(value, dict) else ()
    return {str(name).strip().lower(): item for name, item in items}


def _numbered(value: object) -> dict[int, Any]:
    if not all(re.fullmatch(r"[0-9]{1,3}", name) for name in _table(value)):
        raise ValueError("its blocks and sectors should be named by their numbers")
    return {int(name): item for name, item in _table(value).items()}
