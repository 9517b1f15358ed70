"""Blocks and sectors for people and for scripts, with the keys in trailers hidden."""

from collections.abc import Mapping
from contextlib import suppress

from rich.text import Text

from busmgr.cards import blocks_of, decode_value, is_trailer
from busmgr.commissioning.sector import Sector

_DATA_RIGHTS = ("read", "write", "increment", "decrement")
_HIDDEN_KEY = ["--"] * 6


def as_ascii(data: bytes) -> str:
    return "".join(chr(code) if 0x20 <= code < 0x7F else "." for code in data)


def block_record(block: int, data: bytes | None) -> dict[str, object]:
    record: dict[str, object] = {"block": block, "data": data and "".join(_digits(block, data))}
    if (value := _value(block, data)) is not None:
        record["value"] = value
    return record


def block_text(block: int, data: bytes | None) -> str:
    if data is None:
        return f"{block:3}  {' '.join(['??'] * 16)}  {'not readable':16}"
    if is_trailer(block):
        gloss = "keys hidden"
    elif (value := _value(block, data)) is not None:
        gloss = f"value {value}"
    else:
        gloss = as_ascii(data)
    return f"{block:3}  {' '.join(_digits(block, data))}  {gloss:16}"


def sector_record(sector: Sector) -> dict[str, object]:
    access = sector.access_bytes
    return {
        "sector": sector.number,
        "keys_known": _keys_known(sector),
        "access_bits": access and access[:3].hex().upper(),
        "blocks": [
            block_record(block, _data(sector, block)) | {"rights": _rights(sector, block)}
            for block in blocks_of(sector.number)
        ],
    }


def sector_lines(sector: Sector) -> list[str | Text]:
    heading = f"Sector {sector.number}"
    if sector.access_bytes is None:
        why = "no key opens it" if sector.closed else "not read"
        return ["", Text(f"{heading}: {why}", style="bold red")]
    known = " and ".join(_keys_known(sector))
    bits = sector.access_bytes[:3].hex(" ").upper()
    lines: list[str | Text] = [
        "",
        Text(f"{heading}: access bits {bits}, key {known} known", "bold"),
    ]
    runs: dict[str, list[int]] = {}
    for block in blocks_of(sector.number):
        lines.append(block_text(block, _data(sector, block)).rstrip())
        runs.setdefault(_in_words(_rights(sector, block) or {}), []).append(block)
    for rights, blocks in runs.items():
        lines.append(Text(f"     {', '.join(map(str, blocks))}: {rights}", style="dim"))
    return lines


def _digits(block: int, data: bytes) -> list[str]:
    digits = data.hex(" ").upper().split()
    return _HIDDEN_KEY + digits[6:10] + _HIDDEN_KEY if is_trailer(block) else digits


def _value(block: int, data: bytes | None) -> int | None:
    with suppress(ValueError):
        return None if data is None or is_trailer(block) else decode_value(data)
    return None


def _data(sector: Sector, block: int) -> bytes | None:
    return sector.trailer if is_trailer(block) else sector.blocks.get(block)


def _keys_known(sector: Sector) -> str:
    return "A" * bool(sector.secret("A")) + "B" * bool(sector.secret("B"))


def _rights(sector: Sector, block: int) -> dict[str, str] | None:
    if (access := sector.access) is None:
        return None
    if is_trailer(block):
        return access.trailer_rights._asdict()
    rights = {right: sector.allowed(block, right) for right in _DATA_RIGHTS}
    return rights if block else dict.fromkeys(rights, "") | {"read": rights["read"]}


def _in_words(rights: Mapping[str, str]) -> str:
    """As "A or B may read; B may write"."""
    doings: dict[str, list[str]] = {}
    for right, kinds in rights.items():
        words = right.replace("_", " ").replace("key a", "key A").replace("key b", "key B")
        if kinds:
            doings.setdefault(" or ".join(kinds), []).append(words)
    return "; ".join(f"{who} may {', '.join(what)}" for who, what in doings.items()) or "locked"
