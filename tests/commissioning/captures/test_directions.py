"""Who is speaking, where frames do not say."""

import pytest

from tests.commissioning.captures.reading import decoded, kinds

# Read block 5, read block 10. Each could as well be a refusal, and 10 is a status in the manual.
READ_5, READ_10 = "AA BB 06 00 01 00 08 02 05 0E", "AA BB 06 00 01 00 08 02 0A 01"
UID_ASKED, UID = "AA BB 05 00 01 00 02 02 01", "AA BB 0A 00 01 00 02 02 00 1E A6 86 71 4E"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"TX: {READ_5}\nTX: {READ_10}\nTX: {READ_10}", "request request request"),
        (f"TX:\n{READ_5}\nTX:\n{READ_10}", "request request"),
        (f"> {READ_5}\n> {READ_10}", "request request"),
        (f"TX: {READ_10}\nRX: {READ_5}", "request reply"),
        (
            f"{READ_10}\n{READ_5}".replace(READ_10, "AA BB 06 00 01 00 08 02 04 0F"),
            "request request",
        ),
        # Taken at the reader's end, by a listener, and with arrows that all point one way.
        (
            f"RX: {UID_ASKED}\nTX: {UID}\nRX: {READ_5}\nRX: {READ_10}",
            "request reply request request",
        ),
        (f"RX: {UID_ASKED}\nRX: {UID}\nRX: {READ_5}", "request reply request"),
        (f"PC -> door: {UID_ASKED}\ndoor -> PC: {UID}", "request reply"),
        (f"TX: {UID_ASKED}\nRX: {UID_ASKED} {UID}", "request control reply"),
    ],
)
def test_no_reply_is_invented(text, expected):
    assert kinds(text) == expected


def test_a_stray_mark_does_not_pull_the_next_request_ahead_of_a_reply():
    text = "TX FF\nRX 53 81 08 00 04 79 72 A1\nTX FF 53 00 09 00 04 61 00 C0 66"
    assert kinds(text, "osdp") == "unknown reply request"


def test_a_reply_may_be_interrupted_by_the_next_request():
    pieces, _ = decoded(f"TX {UID_ASKED}\nRX {UID[:17]}\nTX {UID_ASKED}\nRX {UID[18:]} {UID}")
    assert [piece.frame for piece in pieces] == [UID_ASKED, UID] * 2


@pytest.mark.parametrize(("time", "command"), [("00.020", "MF_HLRequest"), ("09.000", None)])
def test_a_reply_long_after_a_request_is_not_taken_for_its_answer(time, command):
    text = f"08:00:00.000 02800198020001 1A03\n08:00:{time} 02800105001EA68671CB03"
    assert decoded(text, "rfid-m1")[0][1].command == command
