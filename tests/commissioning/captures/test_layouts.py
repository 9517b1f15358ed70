"""What each tool writes."""

import gzip
import json
import shutil
import subprocess

import pytest

from tests.commissioning.captures.reading import SAMPLES, bytes_in, decoded, kinds, read
from tests.support import hexes

RAW = (SAMPLES / "raw.bin").read_bytes()
COMMANDS = [
    *("rf_get_model", "rf_request", "rf_anticoll", "rf_select"),
    *("rf_M1_authentication2", "rf_M1_read", "rf_halt"),
]
HALT, HALTED = "AA BB 05 00 03 00 04 02 05", "AA BB 06 00 03 00 04 02 00 05"
PARTIAL = {"README.md", "socat-v.txt", "strace-cut.txt", "strace-threads.txt"}
WHOLE = sorted({path.name for path in SAMPLES.iterdir()} - PARTIAL)


def sample(name):
    return (SAMPLES / name).read_bytes()


def assert_is_the_exchange(given):
    pieces, remarks = decoded(given)
    expected = [(kind, name, None) for name in COMMANDS for kind in ("request", "reply")]
    assert [(piece.kind, piece.command, piece.problem) for piece in pieces] == expected
    assert (sum(piece.size for piece in pieces), remarks) == (len(RAW), [])
    assert (pieces[1].value, pieces[5].value) == ("SL500F-0608", "1EA68671")


@pytest.mark.parametrize("name", WHOLE)
def test_every_tool_gives_the_same_frames(name):
    assert_is_the_exchange(sample(name))


@pytest.mark.parametrize("name", [name for name in WHOLE if name.endswith(".txt")])
def test_so_does_a_copy_that_went_through_windows_and_a_ticket(name):
    lines = ["me@gate:~$ cat capture", "```", *sample(name).decode().splitlines(), "```"]
    text = "\r\n".join(line if "c.txt" in name else line.rstrip() for line in lines)
    assert_is_the_exchange(text.replace("  ", " \xa0").encode("utf-16"))


@pytest.mark.parametrize(
    "command",
    [
        *("od", "od -x", "od -c", "od -Ax -tx1z", "od -Ad -tu1", "od -tx4", "od -tx1 -w8"),
        *("hexdump", "hexdump -C", "hexdump -b", "hexdump -d", "xxd -a", "xxd -a -e", "xxd -p"),
    ],
)
def test_a_star_repeats_a_row_up_to_the_next_offset(command):
    if not shutil.which(command.split()[0]):
        pytest.skip("it is not installed")
    data = RAW + hexes("AA BB 66 00 03 00 08 02 00") + bytes(96) + hexes("09") + RAW[:9] + b" A"
    assert bytes_in(subprocess.check_output(command.split(), input=data)) == data


@pytest.mark.parametrize(
    ("name", "time", "delay"),
    [
        ("socat-x.txt", "2026/12/23 06:43:49.942712", 0.015977),
        ("strace-xx-tt.txt", "06:43:58.642006", 0.015907),
        ("strace-dump.txt", "1798008239.238686", 0.015976),
        ("spy.txt", "000000.240", 0.016),
    ],
)
def test_times_give_the_wait_for_each_reply(name, time, delay):
    request, reply, *_ = decoded(sample(name))[0]
    assert (request.time, request.line, request.delay) == (time, 1, None)
    assert reply.delay == pytest.approx(delay, abs=2e-6)


def test_what_strace_cut_off_is_counted_and_the_cure_is_named():
    pieces, remarks = decoded(sample("strace-cut.txt"))
    assert [(piece.size, piece.problem) for piece in pieces if piece.problem] == [
        (16, "not a whole frame of this model"),
        (1, "missing from the capture"),
    ]
    assert remarks == ["Bytes are missing on line 14; run strace with -s 4096."]


def test_threads_sockets_and_both_ends_of_a_connection():
    pieces, _ = decoded(sample("strace-threads.txt"))
    for source in "fd 3", "fd 4":
        assert [piece.frame for piece in pieces if piece.source == source] == [HALT, HALTED] * 2


def test_the_other_files_of_a_program_are_left_out_and_named():
    start = 'read(3, "\\177ELF\\2"..., 832) = 832\nread(3, 0x7ffd, 9) = -1 EAGAIN (Try again)\n'
    end = 'write(1, "a = \\"1\\"\\n", 8) = 8\n+++ exited with 0 +++\n'
    pieces, remarks = decoded(start.encode() + sample("strace-dump.txt") + end.encode())
    assert [piece.problem for piece in pieces] == [None] * 14
    assert remarks == [
        "Left out, with no frame of this model: fd 3 at first (from line 1), fd 1 (from line 51)."
    ]


@pytest.mark.parametrize(
    "text",
    [
        # These are written to the layouts that the programs document.
        f"0\t0.00024068\ta.exe\tIRP_MJ_WRITE\tSerial0\tSUCCESS\tLength 9: {HALT} \t\n"
        "1\t0.00000311\ta.exe\tIRP_MJ_READ\tSerial0\tTIMEOUT\tLength 0: \t\n"
        f"2\t0.00031987\ta.exe\tIRP_MJ_READ\tSerial0\tTIMEOUT\tLength 10: {HALTED} \t\n",
        f"7  2:03:04 PM  my app.exe  IRP_MJ_WRITE  VCP0  Length 9: {HALT} \n"
        "7  2:03:04 PM  SUCCESS  \n"
        "8  2:03:04 PM  my app.exe  IRP_MJ_READ  VCP0  Length 64\n"
        f"8  2:03:04 PM  SUCCESS  Length 10: {HALTED} \n",
        f"00000000  {HALT[:23]}  05                        ........ .\n"
        f"    00000000  {HALTED[:23]}  00 05                     ........ ..\n",
        "           00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F\n\n"
        f"00000000   {HALT} {HALTED[:20]}  ª».......ª».....\n"
        f"00000010   {HALTED[21:]}                                         ...\n",
        f"TX 9 bytes\n0000: {HALT}\nRX 10 bytes\n0000: {HALTED}\n",
    ],
    ids=["Portmon", "Portmon's log", "Wireshark", "Format-Hex", "headings"],
)
def test_windows_tools_and_other_cousins(text):
    assert [piece.frame for piece in decoded(text)[0]] == [HALT, HALTED]


def test_rows_that_were_cut_out_of_a_dump_are_missed():
    rows = sample("hexdump-C.txt").splitlines(keepends=True)
    pieces, remarks = decoded(b"".join(rows[:3] + rows[5:]))
    assert [piece.size for piece in pieces if piece.problem == "missing from the capture"] == [32]
    assert remarks == ["Bytes are missing on line 4; copy all that the tool wrote."]


def test_numbers_that_are_no_offsets_invent_no_missing_bytes():
    pieces, remarks = decoded(f"1200: {HALT}\n1450: {HALTED}\n1700: {HALT}")
    assert [piece.frame for piece in pieces] == [HALT, HALTED, HALT]
    assert remarks == ["The number before each row is no offset, and was passed over."]


def test_a_raw_capture_of_ascii_mode_is_not_taken_for_hex():
    assert kinds(b"s1EA68671\r\nsN\r\n", "acg-dual-ascii") == "request reply request reply"


def test_a_trace_of_a_site_gives_each_reader_its_own_conversation():
    def record(reader, event, frame):
        return "gate busmgr[7]: " + json.dumps({"reader": reader, "event": event, "frame": frame})

    lines = [
        record("a", "sent", "02 80 01 98 02 00 01 1A 03"),
        record("b", "sent", "02 80 01 0A 01 00 8A 03"),
        record("desk", "sent", HALT),
        record("a", "received", "02 80 01 05 00 1E A6 86 71 CB 03"),
    ]
    pieces, remarks = decoded("\n".join(lines), "rfid-m1")
    assert [(piece.source, piece.command) for piece in pieces] == [
        *(("a", "MF_HLRequest"), ("b", "GetVerNum"), ("a", "MF_HLRequest"))
    ]
    assert remarks == ["Left out, with no frame of this model: desk (from line 3)."]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (sample("socat-v.txt"), "line 2: socat -v shows no byte.*use socat -x"),
        (f"> length=3 from=0 to=2\n {HALT}", "line 1: more bytes follow than the 3"),
        (sample("xxd.txt").replace(b"0003", b"00O3", 1), "line 1: this row of the dump"),
        ("0000000 aa bb 05 00\n*\n", "line 2: . repeats a row up to the next offset"),
        (" aa bb 05 00\n*\n 00 00\n", "line 2: .* use od -v"),
        ("00000000  00 00 00 00  |....|\n*\nffffffff\n", "line 3: .* over 4 MiB"),
        ("3\t0.1\ta.exe\tIRP_MJ_READ\tCOM1\tSUCCESS\tLength 4: ..R.\t", "line 1: .*Show Hex"),
        ('write(3, "\\252", 1) = 1\nread(3, "\\252\\27', "line 2: this call has no result"),
        ("08:00:00.000001 IP a.1 > b.2: length 9\n\t0x0000:  4500 003d", "line 1: tcpdump"),
        (hexes("D4 C3 B2 A1 02 00 04 00"), "Follow TCP Stream"),
        (gzip.compress(RAW, mtime=0), "unpack it first"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_is_refused_with_its_line_and_the_cure(given, message):
    with pytest.raises(ValueError, match=message):
        read(given)
