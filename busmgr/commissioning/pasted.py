"""Finding the bytes in text that was pasted from a log, a hex dump or a logic analyser."""

import re

_HEX = "[0-9a-f]"
_TRACED = re.compile(rf"""\bframe["']?\s*[:=]\s*["']?({_HEX}{{2}}(?: {_HEX}{{2}})*)\b""", re.I)
_TRACE_LINE = re.compile(r"""^\s*\{\s*"|\b(?:reader|line)=""")
_COMMENT = re.compile(r"(?:#|//).*")
_DUMP_ROW = re.compile(
    rf"^\s*{_HEX}{{4,8}}(?::\s+(?P<xxd>(?:{_HEX}{{2,4}} ?)+)(?: .*)?"
    rf"|\s\s+(?P<canonical>(?:{_HEX}{{2}} {{1,2}})+)\s*\|.*\|)\s*$",
    re.I,
)
_DUMP_END = re.compile(rf"\s*{_HEX}{{8}}\s*", re.I)
_TIME = re.compile(
    r"(?<![\w:-])(?:\d{4}-\d\d-\d\d(?![\d-])T?|\d\d?[/.]\d\d?[/.]\d{2,4}\b)"
    r"|(?<![0-9a-f:])\d\d?:\d\d:\d\d(?:[.,]\d{3,})?(?:Z|[+-]\d\d:?\d\d)?(?![\w]|:\w|\s*$)"
    r"|(?<![\w.])[+-]?\d+\.\d+(?:e[+-]?\d+)?(?![\w]*\.\w)(?: ?(?:[mµun]?s)\b)?",
    re.I,
)
_MARKED = re.compile(r"(?:(?<![0-9a-z])0x|\\x)([0-9a-z]*)", re.I)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_PYTHON_BYTES = re.compile(r"""\bb(['"])((?:\\x[0-9a-fA-F]{2}|\\[tnr\\'"]|(?!\1|\\)[ -~])+)\1""")
_WORD = re.compile(r"[^\W_]+")
# What ends a line's label: an arrow, a direction, or a word with a colon.
_LABEL = re.compile(
    r".*(?:[<>=←→⇐⇒⇨]|\b(?:tx|rx|sent|send|received|recv|read|write)\b"
    r"|[g-z][\w\[\]()-]*\s*:)",
    re.I,
)


def parse_hex(text: str) -> bytes:
    """The bytes of all lines, joined. An error gives a place but no text, which may be a key."""
    data, in_dump = bytearray(), False
    for number, line in enumerate(_COLOUR.sub("", text).splitlines(), 1):
        if row := _DUMP_ROW.match(line):
            in_dump, line = True, row["xxd"] or row["canonical"]
        elif in_dump and _DUMP_END.fullmatch(line):
            continue
        elif _TRACE_LINE.search(line):
            line = traced[1] if (traced := _TRACED.search(line)) else ""
        try:
            data += _parse_line(line)
        except _NotHexError as error:
            raise ValueError(
                f"line {number}, column {error.args[0] + 1}: expected pairs of hex digits; "
                "mend it, or put # before what is not data"
            ) from None
    if not data:
        raise ValueError("there is no hex in the input; give bytes such as AA BB 05 00")
    return bytes(data)


class _NotHexError(Exception):
    pass


def _parse_line(line: str) -> bytes:
    if literals := _PYTHON_BYTES.findall(line):
        return (
            "".join(body for _, body in literals)
            .encode()
            .decode("unicode_escape")
            .encode("latin-1")
        )
    for pattern in _COMMENT, _TIME:
        line = pattern.sub(_blank, line)
    if label := _LABEL.match(line):
        # With nothing after it, it is no label but a remark that follows the bytes.
        rest = _blank(label) + line[label.end() :]
        line = rest if any(map(_is_hex, _WORD.findall(rest))) else line
    marked = list(_MARKED.finditer(line))
    if len(marked) == 1 and len(_WORD.findall(line)) > 1 and not _only_hex(line):
        return _bytes_of(marked[0], marked[0][1])  # an analyser's row: one byte, and other columns
    words = list(_WORD.finditer(line.replace("\\x", "0x").replace("0x", " x").replace("0X", " x")))
    while words and _is_prose(words[0][0]):
        del words[0]
    while words and _is_prose(words[-1][0]):
        del words[-1]
    return b"".join(_bytes_of(word, _digits(word[0])) for word in words)


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


def _digits(word: str) -> str:
    return re.sub(r"^0?x|h$", "", word, flags=re.I)


def _is_hex(word: str) -> bool:
    return bool(re.fullmatch(f"{_HEX}+", _digits(word), re.I))


def _only_hex(line: str) -> bool:
    return all(_is_hex(word) and len(_digits(word)) % 2 == 0 for word in _WORD.findall(line))


def _is_prose(word: str) -> bool:
    """A word, as opposed to hex with a slip in it."""
    if re.fullmatch(r"x\d\w*|x[a-f]\w*|x\w?\w", word, re.I) and word.lower() != "xor":
        return False
    digits = len(re.findall(_HEX, word, re.I))
    if _is_hex(word):
        return False
    if word.isalpha():
        return not (len(word) >= 8 and digits >= len(word) - 1)
    return len(word) > 2 and digits < len(word) - 2


def _bytes_of(place: re.Match[str], digits: str) -> bytes:
    try:
        if not digits:
            raise ValueError
        return bytes.fromhex(digits.zfill(2))  # some programs drop a byte's leading zero
    except ValueError:
        raise _NotHexError(place.start()) from None
