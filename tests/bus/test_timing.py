"""The two timeouts, turnaround, retry and echo."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr import RfidM1
from busmgr.bus import Discarded, Send
from busmgr.bus.echo import EchoFilter
from busmgr.sim import SimCr500, SimRfidM1, faults
from tests.support import hexes, now, rig, scripted

pytestmark = pytest.mark.looptime

HALT, DONE = "02 80 01 33 01 00 B3 03", "02 80 01 01 00 80 03"


async def time_to_fail(call, error=busmgr.ReplyTimeoutError):
    began = now()
    with pytest.raises(error):
        await call
    return now() - began


@pytest.mark.parametrize(("baudrate", "wire_time"), [(115200, 0.0013), (9600, 0.0156)])
async def test_the_packet_timeout_is_wire_time_plus_device_time_plus_allowance(baudrate, wire_time):
    async with scripted((HALT, None), baudrate=baudrate) as bus:
        waited = await time_to_fail(RfidM1(bus, 1).halt())
    assert waited == pytest.approx(wire_time + 0.9 + 0.03, abs=1e-4)


async def test_call_overrides_reader_overrides_line():
    async with rig(packet_timeout=1, retries=0) as r:
        plain, slow = RfidM1(r.bus, 1), RfidM1(r.bus, 2, packet_timeout=2, retries=1)
        assert await time_to_fail(plain.version()) == pytest.approx(1)
        assert await time_to_fail(slow.version()) == pytest.approx(4)
        with busmgr.timing(packet_timeout=0.25), busmgr.timing(retries=2):
            assert await time_to_fail(slow.version()) == pytest.approx(0.75)


async def test_a_repeatable_command_is_tried_three_times():
    async with rig(SimRfidM1()) as r:
        r.line.inject(faults.DropReply())
        with pytest.raises(
            busmgr.ReplyTimeoutError, match=r"line sim.*rfid-m1@1.*GetVerNum.*power"
        ):
            await r.door.version()
    assert list(r.sim.commands) == ["GetVerNum"] * 3
    assert (r.door.counters.timeouts, r.door.counters.retries, r.door.online) == (3, 2, None)


async def test_the_byte_timeout_abandons_half_a_frame():
    async with rig(SimRfidM1(), retries=0, packet_timeout=1) as r:
        r.line.inject(faults.Split(5, pause=0.031), times=1)
        with pytest.raises(busmgr.ReplyTimeoutError, match="half way"):
            await r.door.version()
        r.line.inject(faults.Split(5, pause=0.2), times=1)
        with busmgr.timing(byte_timeout=0.25):
            assert await r.door.version()
    assert r.door.counters.byte_timeouts == 1


async def test_a_false_start_costs_only_the_byte_timeout():
    async with scripted((HALT, "02 00 00 50" + DONE), packet_timeout=1) as bus:
        began = now()
        await RfidM1(bus, 1).halt()
        assert now() - began == pytest.approx(0.031)
        assert bus.counters.noise_bytes == 4


async def test_a_reply_under_way_at_the_deadline_may_finish():
    async with rig(SimRfidM1(device_time=0.095), retries=0, packet_timeout=0.1) as r:
        r.line.inject(faults.Split(5))
        assert await r.door.version()


async def test_endless_babble_ends_in_time():
    async with rig(SimRfidM1(), baudrate=9600) as r:
        r.line.inject(faults.Babble(5), times=1)
        assert await time_to_fail(r.door.version(), busmgr.BusmgrError) < 1.5


async def test_strays_and_bad_frames_are_skipped_within_one_attempt():
    other, damaged = "02 80 02 01 00 83 03", "02 80 01 01 00 81 03"
    async with scripted((HALT, other + damaged + DONE)) as bus:
        await RfidM1(bus, 1).halt()
    counters = bus.counters
    assert (counters.exchanges, counters.stray_frames, counters.bad_frames) == (1, 1, 1)


async def test_only_damaged_replies_make_a_corrupt_reply_error():
    async with scripted((HALT, "02 80 01 01 00 81 03")) as bus:
        with pytest.raises(busmgr.CorruptReplyError):
            await RfidM1(bus, 1).halt()


@pytest.mark.parametrize(
    ("options", "gap"),
    [
        ({"baudrate": 115200}, 0),
        ({"baudrate": 19200}, 0.001),
        ({"baudrate": 9600}, 0.002),
        ({"turnaround": 0.0075}, 0.0075),
    ],
)
async def test_turnaround(options, gap):
    second = ("02 90 01 33 01 00 A3 03", "02 90 01 01 00 90 03")
    async with scripted((HALT, DONE), second, **options) as bus:
        door, began = RfidM1(bus, 1), now()
        await asyncio.gather(door.halt(), door.halt())
        assert now() - began == pytest.approx(0.002 + gap, abs=1e-5)


@pytest.mark.parametrize("line_echo", ["whole", "bytewise", "joined", None])
async def test_echo_is_learnt(line_echo):
    async with rig(SimRfidM1(), line_echo=line_echo) as r:
        assert r.bus.echoes is None
        assert await r.door.version() == "RFID-M1 V2.10"
        assert (r.bus.echoes, r.bus.counters.noise_bytes) == (line_echo is not None, 0)


async def test_steady_noise_does_not_keep_the_line_in_doubt():
    async with rig(SimRfidM1()) as r:
        r.line.inject(faults.Noise(b"\x00", b"\xff"))
        await r.door.version()
        assert r.bus.echoes is False


async def test_a_damaged_echo_does_not_pass_for_none():
    async with scripted((HALT, "02 80 01 33 01 00 B2 03" + DONE)) as bus:
        await RfidM1(bus, 1).halt()
        assert bus.echoes is None


async def test_an_echo_is_no_sign_of_life():
    async with rig(line_echo="whole") as r:
        door = RfidM1(r.bus, 1)
        await time_to_fail(door.version())
        assert (r.bus.echoes, door.online) == (True, None)


class TestEchoFilter:
    twin = Send(hexes("AA BB 01"), 3, 0, lookalike=True)
    plain = Send(hexes("AA BB 02"), 3, 0)

    def heard(self, echo, request, *pieces):
        echo.expect(request)
        return b"".join(echo.strip(hexes(piece)) for piece in pieces).hex(" ")

    async def test_in_doubt_a_twin_is_taken_for_echo_and_teaches_nothing(self):
        echo = EchoFilter("auto")
        assert self.heard(echo, self.twin, "AA BB 01") == ""
        assert echo.echoes is None

    async def test_a_twin_is_a_reply_once_the_line_has_shown_no_echo(self):
        echo = EchoFilter("auto")
        assert self.heard(echo, self.plain, "AA BB", "03") == "aa bb 03"
        echo.answered(Discarded())
        assert self.heard(echo, self.twin, "AA BB 01") == "aa bb 01"

    async def test_an_echo_that_appears_later_is_noticed(self):
        echo = EchoFilter("auto")
        self.heard(echo, self.plain, "AA BB 03")
        echo.answered(Discarded())
        self.heard(echo, self.plain, "AA", "BB", "02")
        assert self.heard(echo, self.twin, "00 AA", "BB 01 AA BB 01") == "00 aa bb 01"

    @pytest.mark.parametrize(("mode", "left"), [("on", ""), ("off", "aa bb 02")])
    async def test_a_configured_mode_is_kept(self, mode, left):
        echo = EchoFilter(mode)
        assert self.heard(echo, self.plain, "AA BB 02") == left
        echo.answered(Discarded())
        assert echo.echoes is (mode == "on")


async def test_a_reader_that_another_vendors_frame_put_out_of_step_hears_the_retry():
    """This anticollision ends in 02 02, which makes a frame to address 2 of the next request."""
    async with rig(SimCr500(2), SimRfidM1(3), baudrate=9600) as r:
        cr500, m1 = r.doors
        await asyncio.gather(cr500.version(), m1.version())

        async def chat():
            while True:
                with suppress(busmgr.ReaderError):
                    await cr500.anticollision()

        chatter = asyncio.create_task(chat())
        await asyncio.sleep(0.001)
        assert await m1.user_info() == bytes(32)
        chatter.cancel()
        assert m1.counters.timeouts == 1
