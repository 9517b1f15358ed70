"""`busmgr run` against eight RFID-M1s that are played from the manual, with none of our code."""

import asyncio
import os
import signal
import tty
from functools import reduce
from operator import xor

import pytest

from tests.cli.programs import busmgr, eventually, write_site

DOORS = range(1, 9)
GET_VERSION, GET_USER_INFO, HALT, HL_REQUEST = 0x0A, 0x0C, 0x33, 0x98
OK, CMD_ERR, NOTAG_ERR = 0x00, 0x06, 0x11


class Responder:
    """Sections 3.1 and 4.5.6 of the manual, on a pseudo-terminal. Every 20th reply is lost."""

    def __init__(self, echoes_sequence):
        self.echoes_sequence = echoes_sequence
        self.cards = {}
        self.sightings = dict.fromkeys(DOORS, 0)
        self.replies = 0
        self.awake = set()
        self.buffer = b""
        self.ours, self.theirs = os.openpty()
        tty.setraw(self.theirs)

    def hear(self):
        self.buffer += os.read(self.ours, 4096)
        while len(self.buffer) > 4 and len(self.buffer) >= (size := self.buffer[4] + 7):
            frame, self.buffer = self.buffer[:size], self.buffer[size:]
            assert (frame[0], reduce(xor, frame[1:-1]), frame[-1]) == (0x02, 0, 0x03)
            sequence, address, command = frame[1:4]
            status, data = self.obey(address, command)
            body = bytes([sequence * self.echoes_sequence, address, len(data) + 1, status]) + data
            self.replies += 1
            if self.replies % 20:
                os.write(self.ours, b"\x02" + body + bytes([reduce(xor, body), 0x03]))
                self.sightings[address] += (command, status) == (HL_REQUEST, OK)

    def obey(self, address, command):
        if command not in (HL_REQUEST, HALT):
            answers = {GET_VERSION: (OK, b"V2.10"), GET_USER_INFO: (OK, bytes(32))}
            return answers.get(command, (CMD_ERR, b""))
        was_awake = address in self.awake
        self.awake.discard(address)
        if command == HALT:
            return OK, b""
        if was_awake or address not in self.cards:  # a selected card ignores one request
            return NOTAG_ERR, b""
        self.awake.add(address)
        return OK, self.cards[address]

    async def tap(self, address, uid):
        """Measured in polls, not seconds, so that a slow machine changes nothing."""
        self.cards[address], self.sightings[address] = bytes.fromhex(uid), 0
        await eventually(lambda: self.sightings[address] >= 3)
        del self.cards[address]


@pytest.fixture(params=[True, False], ids=["sequence echoed", "sequence ignored"])
async def responder(request):
    responder, loop = Responder(request.param), asyncio.get_running_loop()
    loop.add_reader(responder.ours, responder.hear)
    yield responder
    loop.remove_reader(responder.ours)
    os.close(responder.ours)
    os.close(responder.theirs)


async def test_each_tap_is_reported_once_at_the_right_reader(responder, tmp_path):
    rounds = [
        {door: f"1E0203{door:02X}" for door in DOORS},  # with STX and ETX among the data
        {door: f"1E0203{door:02X}" for door in DOORS[::2]},  # the same cards again
        {door: f"041122334455{door:02X}" for door in DOORS},
    ]
    async with busmgr("run", write_site(tmp_path, os.ttyname(responder.theirs), 8)) as run:
        for cards in rounds:
            await asyncio.gather(*(responder.tap(door, uid) for door, uid in cards.items()))
            for _ in cards:
                await run.until("card_left")
        status, rest, _ = await run.finish(signal.SIGTERM)

    assert (status, rest) == (0, "")
    assert responder.replies // 20 >= 5
    assert len({event["id"] for event in run.events}) == len(run.events)
    assert [event["event"] for event in run.events if "reader" not in event] == ["line_up"]
    for door in DOORS:
        seen = [(e["event"], e.get("uid")) for e in run.events if e.get("reader") == f"door{door}"]
        taps = [cards[door] for cards in rounds if door in cards]
        expected = [(kind, uid) for uid in taps for kind in ("card_arrived", "card_left")]
        assert seen == [("reader_online", None), *expected]
