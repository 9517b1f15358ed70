"""Lists of MIFARE keys, as people keep them."""

import re

from busmgr.cards import Key

_COMMENT = re.compile(r"#|//|--|;(?!\W*[0-9a-f]{12})|^\s*;", re.I)
_DECORATION = re.compile(r"[\"'\u2018-\u201f\u200b\ufeff\x1a]")


def parse_keys(text: str) -> list[Key]:
    """One key a line, without repeats. An error names the line, and never what is on it."""
    keys = []
    for number, line in enumerate(text.splitlines(), 1):
        entry = _DECORATION.sub("", _COMMENT.split(line, 1)[0]).strip().strip(",")
        if not entry.strip(", \t"):
            continue
        try:
            keys.append(Key(re.sub(r"[\u2010-\u2015]", "-", entry)))
        except ValueError:
            raise ValueError(
                f"line {number} is not a key; write 12 hex digits a line, and # before a comment"
            ) from None
    if not keys:
        raise ValueError("there is no key in it; write 12 hex digits a line")
    return list(dict.fromkeys(keys))
