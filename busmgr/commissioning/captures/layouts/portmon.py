"""Sysinternals Portmon: a row for each request to the driver, its result on it or the next."""

import re

from busmgr.commissioning.captures.capture import Capture, Chunk, LayoutError
from busmgr.commissioning.captures.layouts import text

_SEPARATORS = str.maketrans('",;', "   ")  # of a log that has been through a spreadsheet
_ROW = re.compile(r"\s*+(?P<index>[\d.]++)\s++(?P<time>\d[\d.:Ee+-]*+(?: [AP]M)?)\s")
_REQUEST = re.compile(r"\s(?P<request>(?:IRP_MJ|IOCTL|VCOMM)_\w++)\s++(?P<port>\S++)")
_DATA = re.compile(r"\sLength:? (?P<size>\d{1,9}):(?P<bytes>.*)")
_HEX = re.compile(r"(?:\s*+[0-9A-F]{2}(?!\S))*+\s*+", re.I)
_READS, _WRITES = ("IRP_MJ_READ", "VCOMM_READCOMM"), ("IRP_MJ_WRITE", "VCOMM_WRITECOMM")


def recognises(line: str) -> bool:
    line = line.translate(_SEPARATORS)
    return bool(_ROW.match(line) and _REQUEST.search(line))


def read(lines: text.Lines) -> Capture:
    chunks, others = [], []
    requests: dict[str, tuple[str, str]] = {}
    for number, line in lines:
        line = line.translate(_SEPARATORS)
        if (row := _ROW.match(line)) is None:
            others.append(number)
            continue
        if named := _REQUEST.search(line):
            requests[row["index"]] = named["request"].upper(), named["port"]
        request, port = requests.get(row["index"], ("", ""))
        if (shown := _DATA.search(line)) is None:
            continue
        if request not in _READS + _WRITES:
            others.append(number)
            continue
        if not _HEX.fullmatch(shown["bytes"]):
            raise LayoutError(number, "expected hex; in Portmon choose Options, Show Hex")
        # Unless it is a time of day, that column is how long the request took.
        time = text.parse_time(row["time"]) if ":" in row["time"] else None
        data = bytes.fromhex("".join(shown["bytes"].split()))
        chunk = Chunk(data, number, "received" if request in _READS else "sent", time, port)
        chunks += text.of_size(chunk, int(shown["size"]))
    remarks = text.passed_over(others, "from Portmon")
    return Capture("Portmon", chunks, remarks, "in Portmon raise Edit, Max Output Bytes")
