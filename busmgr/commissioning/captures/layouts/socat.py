"""`socat -x`, with or without `-v`: a heading for each transfer, then its bytes."""

import re

from busmgr.commissioning.captures.capture import Capture, Chunk, LayoutError
from busmgr.commissioning.captures.layouts import text

_HEADING = re.compile(
    r"\s*+(?P<arrow>[<>]) +(?P<time>[\d/]++ [\d:]++)?(?:\.(?P<fraction>\d++))?"
    r"\s*+length=(?P<size>\d{1,9}) from=\d++ to=\d++\s*+$"
)
_OWN_LOG = re.compile(r"\s*+(?:--\s*+$|[\d/]++ [\d:.]++ (?:\S++ )?socat\[)")
_ROW = re.compile(r"\s*+[0-9a-f]{2}(?:\s|$)", re.I)


def recognises(line: str) -> bool:
    return _HEADING.match(line) is not None


def read(lines: text.Lines) -> Capture:
    transfers: list[tuple[int, re.Match[str], bytearray]] = []
    others = []
    for number, line in lines:
        if heading := _HEADING.match(line):
            transfers.append((number, heading, bytearray()))
        elif _OWN_LOG.match(line):
            continue
        elif transfers and _ROW.match(line):
            transfers[-1][2].extend(text.hex_row(line, number))
        elif transfers and not transfers[-1][2]:
            raise LayoutError(number, "socat -v shows no byte that is not text; use socat -x")
        else:
            others.append(number)
    # Some versions pad their microseconds to nine digits.
    fractions = [heading["fraction"] or "" for _, heading, _ in transfers]
    padding = 3 if all(len(each) == 9 and each.startswith("000") for each in fractions) else 0
    chunks = []
    for (number, heading, data), fraction in zip(transfers, fractions, strict=True):
        stamp = ".".join(filter(None, (heading["time"], fraction[padding:])))
        time = text.parse_time(stamp)
        chunk = Chunk(bytes(data), number, "sent" if heading["arrow"] == ">" else "received", time)
        chunks += text.of_size(chunk, int(heading["size"]))
    return Capture("socat", chunks, text.passed_over(others, "from socat"))
