"""strace: the reads and writes of a program, as C strings or as the dumps of `-e read=`."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

from busmgr.commissioning.captures.capture import Capture, Chunk, Direction, LayoutError, Time
from busmgr.commissioning.captures.layouts import text

_READS = ("read", "readv", "recv", "recvfrom", "recvmsg")
_WRITES = ("write", "writev", "send", "sendto", "sendmsg")
_LINE = re.compile(
    r"\s*+(?:\[pid +(?P<child>\d++)[^\]]*+\] |(?P<pid>\d++)(?:<[^>]*+>)? )?\s*+"
    r"(?P<time>\d++[:.][\d:.]++ )?(?:\(\+ *+[\d.]++\) )?(?:\[[ \w?]++\] )*+"
    r"(?:(?P<call>\w++)\(|<\.\.\. (?P<resumed>\w++) resumed> ?|(?:\+\+\+|---) |strace: )"
    r"(?P<rest>.*)"
)
_DESCRIPTOR = re.compile(r"(\d++)(?:<(.{1,300}?)>)?, ?")
_STRING = r'"((?:[^"\\]|\\x[0-9a-fA-F]{2}|\\(?![4-7][0-7]{2})[0-7]{1,3}|\\[tnvfr"\\])*+)"(\.\.\.)?'
_BUFFER, _VECTOR = re.compile(_STRING), re.compile(rf"iov_base={_STRING}")
_RESULT = re.compile(r" (-?\d{1,10}|\?)(?: |$)")
_DUMP_ROW = re.compile(r"\s*+\| [0-9a-f]{5,}+ +(.*?)\|?\s?$")
_DUMP_HEADING = re.compile(r"\s*+(?:\* \d++ bytes|= \d++ buffers) in ")
_LONGEST_GREETING = 512
_UNFINISHED = "<unfinished ...>"


@dataclass(slots=True)
class _Transfer:
    chunk: Chunk
    size: int
    dumped: bytearray = field(default_factory=bytearray, repr=False)


def recognises(line: str) -> bool:
    found = _LINE.match(line)
    return bool(found and found["call"] in _READS + _WRITES and _DESCRIPTOR.match(found["rest"]))


def read(lines: text.Lines) -> Capture:
    transfers: list[_Transfer] = []
    latest: _Transfer | None = None
    unfinished: dict[str | None, str] = {}
    others, clock = [], _Clock()
    for number, line in lines:
        if row := _DUMP_ROW.match(line):
            if latest is not None:
                latest.dumped += text.hex_row(row[1], number)
        elif found := _LINE.match(line):
            time, pid, rest = (
                clock.read(found["time"]),
                found["child"] or found["pid"],
                found["rest"],
            )
            call, latest = found["call"] or found["resumed"], None
            if call not in _READS + _WRITES:
                continue
            if found["resumed"]:
                rest = unfinished.pop(pid, "") + rest
            if rest.rstrip().endswith((_UNFINISHED, "<detached ...>")):
                unfinished[pid] = rest.rstrip().removesuffix(_UNFINISHED)
            elif latest := _transfer(call, rest, number, time):
                transfers.append(latest)
        elif not _DUMP_HEADING.match(line):
            others.append(number)
    _part_from_earlier_files(transfers)
    chunks = [chunk for transfer in transfers for chunk in _chunks(transfer)]
    remarks = text.passed_over(others, "from strace")
    return Capture("strace", chunks, remarks, "run strace with -s 4096")


def _part_from_earlier_files(transfers: list[_Transfer]) -> None:
    """A port gets the number of the files that the program read and closed as it started."""
    before_writing: dict[str | None, list[_Transfer]] = defaultdict(list)
    written = set()
    for transfer in transfers:
        if (source := transfer.chunk.source) in written:
            continue
        if transfer.chunk.direction == "received":
            before_writing[source].append(transfer)
            continue
        written.add(source)
        if sum(each.size for each in before_writing[source]) > _LONGEST_GREETING:
            for each in before_writing[source]:
                each.chunk = replace(each.chunk, source=f"{source} at first")


class _Clock:
    """Adds up the times of `-r`, each of which counts from the line before."""

    def __init__(self) -> None:
        self._elapsed = 0.0

    def read(self, stamp: str | None) -> Time | None:
        time = text.parse_time(stamp.strip()) if stamp else None
        if time is None or ":" in time.text or time.seconds > 1e8:
            return time
        self._elapsed += time.seconds
        return Time(f"{self._elapsed:.6f}", self._elapsed)


def _transfer(call: str, rest: str, number: int, time: Time | None) -> _Transfer | None:
    """None for a call that moved no bytes."""
    arguments, _, outcome = rest.rpartition(" =")
    if (result := _RESULT.match(outcome)) is None:
        raise LayoutError(
            number, "this call has no result; copy the whole line, or put # before it"
        )
    if not result[1].isdigit() or result[1] == "0" or "MSG_PEEK" in arguments.rpartition('"')[2]:
        return None
    if (descriptor := _DESCRIPTOR.match(arguments)) is None:
        raise LayoutError(number, "the start of this call is missing; put # before it")
    if call.endswith(("v", "msg")) and call != "recv":
        strings = _VECTOR.findall(arguments)
    else:
        buffer = _BUFFER.match(arguments[descriptor.end() :].lstrip())
        strings = [buffer.groups()] if buffer else []
    data = bytearray()
    for escaped, is_cut_short in strings:
        data += text.unescape(escaped)
        if is_cut_short:
            break
    path = descriptor[2] or ""
    if re.fullmatch(r"(?:\\x[0-9a-f]{2})++", path):
        path = text.unescape(path).decode(errors="replace")
    source = f"fd {descriptor[1]} {path}".strip()
    direction: Direction = "received" if call in _READS else "sent"
    size = int(result[1])
    return _Transfer(Chunk(bytes(data[:size]), number, direction, time, source), size)


def _chunks(transfer: _Transfer) -> list[Chunk]:
    chunk = transfer.chunk
    if len(transfer.dumped) > len(chunk.data):
        chunk = replace(chunk, data=bytes(transfer.dumped[: transfer.size]))
    return text.of_size(chunk, transfer.size)
