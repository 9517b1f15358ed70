"""MIFARE keys as people keep them: in lists, in dumps and in Proxmark's key files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from busmgr._secrecy import hides_locals
from busmgr.cards import KeyKind, Layout
from busmgr.cards.dump import KEY_PARTS, TagDump
from busmgr.cards.dump_formats import NotADumpError, read_dump
from busmgr.cards.hextext import as_bytes

_KEY_SIZE = 6
_COMMENT = re.compile(r"#|//|--|;(?!\W{0,8}[0-9a-f]{12})|^\s*;", re.I)
_DECORATION = re.compile(r"[\"'\u2018-\u201f\u200b\ufeff\x1a]")
_DASH = re.compile(r"[\u2010-\u2015]")
_FLIPPER_LABEL = re.compile(r"key [ab] sector \d+:", re.I)
_FLIPPER_HEADING = re.compile(r"(filetype|version|mifare classic type|key [ab] map):", re.I)
_KEY_FILE_SECTORS = {2 * _KEY_SIZE * count: count for count in (32, *(e.value for e in Layout))}
_MOST_LINES_NAMED = 10
_CURE = "write 12 hex digits a line, and # before a comment"
# The factory's, the application directory's and NDEF's, and those of NXP's examples.
_PUBLISHED = ("FFFFFFFFFFFF", "A0A1A2A3A4A5", "D3F7D3F7D3F7", "B0B1B2B3B4B5", "000000000000")


@dataclass(frozen=True, slots=True)
class KeyList:
    """Keys to try, without repeats and with the likeliest first."""

    secrets: Sequence[bytes] = field(repr=False)
    places: Mapping[tuple[int, KeyKind], bytes] = field(default_factory=dict, repr=False)
    """For keys from a dump, the sector and the kind that each had there."""
    warning: str | None = None

    @classmethod
    def of(cls, secrets: Iterable[bytes], warning: str | None = None) -> "KeyList":
        """In their own order, but for the published keys among them, which many cards have."""
        listed = dict.fromkeys(secrets)
        published = [secret for secret in map(bytes.fromhex, _PUBLISHED) if secret in listed]
        return cls([*dict.fromkeys([*published, *listed])], warning=warning)

    @classmethod
    def placed(cls, keys: Iterable[tuple[int, KeyKind, bytes]]) -> "KeyList":
        """From keys that come with their sector and their kind."""
        places = {(sector, kind): secret for sector, kind, secret in keys}
        return cls(cls.of(places.values()).secrets, places)


@hides_locals
def read_keys(data: bytes, text: str | None) -> KeyList:
    """The keys in a file of any kind. `text` is the same contents decoded, if they are text."""
    try:
        dump = read_dump(data)
    except NotADumpError:
        return _from_other_file(data, text)
    if isinstance(dump, TagDump) or not (keys := KeyList.placed(dump.secrets())).secrets:
        raise ValueError("it is a dump with no MIFARE Classic key in it")
    return keys


@hides_locals
def parse_keys(text: str) -> KeyList:
    """One key a line. The warning names each bad line, and never what is on it."""
    secrets, bad = [], []
    for number, line in enumerate(text.splitlines(), 1):
        entry = _DECORATION.sub("", _COMMENT.split(line, 1)[0]).strip(", \t")
        if not entry.strip() or _FLIPPER_HEADING.match(entry):
            continue
        secret = b""
        with suppress(ValueError):
            secret = as_bytes(_DASH.sub("-", _FLIPPER_LABEL.sub("", entry)), "a key")
        if len(secret) == _KEY_SIZE:
            secrets.append(secret)
        else:
            bad.append(number)
    if not secrets:
        problem = f"line {bad[0]} is not a key" if bad else "there is no key in it"
        raise ValueError(f"{problem}{', nor is any other' if bad[1:] else ''}; {_CURE}")
    return KeyList.of(secrets, _skipped(bad) if bad else None)


@hides_locals
def parse_key_line(text: str) -> KeyList:
    """Keys on one line, as in a variable, with commas or spaces between them."""
    text = re.sub(r"(?<=[0-9a-fA-F]{12})[\s,;:]+(?=\w)", "\n", text)
    return parse_keys(re.sub(r"(?<=(?:[ :-][0-9a-fA-F]{2}){5})[,;]\s*", "\n", text))


def _from_other_file(data: bytes, text: str | None) -> KeyList:
    sectors = _KEY_FILE_SECTORS.get(len(data))
    if text is not None:
        try:
            return parse_keys(text)
        except ValueError:
            if sectors is None or re.search(r"[0-9a-fA-F]{4}|[a-z ]{8}", text):
                raise
    if sectors is None:
        raise ValueError(
            f"it is not text, and its {len(data)} bytes fit no dump (320, 1024 or 4096) and no "
            "Proxmark key file; give one of those, or a list of keys"
        )
    # Every sector's key A, and then every key B.
    places = [(sector, kind) for kind in KEY_PARTS for sector in range(sectors)]
    return KeyList.placed(
        (*place, data[n * _KEY_SIZE : (n + 1) * _KEY_SIZE]) for n, place in enumerate(places)
    )


def _skipped(lines: Sequence[int]) -> str:
    if len(lines) == 1:
        return f"line {lines[0]} is not a key, and was skipped; {_CURE}"
    named, more = ", ".join(map(str, lines[:_MOST_LINES_NAMED])), len(lines) - _MOST_LINES_NAMED
    others = f" and {more} more" if more > 0 else ""
    return f"lines {named}{others} are not keys, and were skipped; {_CURE}"
