"""Faults that strike a single exchange, on every model."""

import asyncio
from contextlib import suppress

import pytest

import busmgr
from busmgr.sim import MifareClassic, faults
from tests.models import VARIANTS, each_of, each_variant
from tests.support import KEY, now, rig

pytestmark = pytest.mark.looptime

ADDRESSED = [variant for variant in VARIANTS if variant.sim().handle.addresses]
# Every start byte and control character of every protocol, as card data.
DATA = bytes.fromhex("02 03 06 15 AA BB AA 00 0D 0A 2E 4E FF 00 80 01")


def card(uid="1EA68671", data=DATA):
    made = MifareClassic(uid)
    made.blocks[4] = data
    return made


class OnData(faults.Fault):
    """Passes over a protocol's preliminaries, to strike the first frame that can hold a block."""

    def __init__(self, fault, shortest=21):
        self.fault, self.shortest, self.struck = fault, shortest, False

    def distort(self, reply, reader, random):
        if self.struck or len(reply[0].data) < self.shortest:
            return reply
        self.struck = True
        return self.fault.distort(reply, reader, random)


@each_variant
@pytest.mark.parametrize("echo", ["whole", "bytewise", "joined"])
async def test_local_echo(variant, echo):
    async with rig(variant.sim(), line_echo=echo) as r:
        r.sim.present(badge := card())
        assert (await r.door.poll()).uid == badge.uid
        async with r.door.mifare(KEY) as session:
            await session.write(5, DATA)
            assert await session.read(5) == DATA
        assert (r.bus.echoes, r.bus.counters.timeouts) == (True, 0)


@each_variant
async def test_usb_batching(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(card())
        async with r.door.mifare(KEY) as session:
            for offset in range(1, 36):
                split = r.line.inject(OnData(faults.Split(offset)))
                assert await session.read(4) == DATA
                split.stop()
        assert (r.bus.counters.timeouts, r.bus.counters.byte_timeouts) == (0, 0)


@each_variant
@pytest.mark.parametrize("noise", [b"\x00", b"\xff", b"\x02", b"\xaa", b"\x00\xff\x00"])
async def test_turnaround_noise(variant, noise):
    async with rig(variant.sim()) as r:
        r.sim.present(badge := card())
        r.line.inject(faults.Noise(noise, noise[:1]))
        assert (await r.door.poll()).uid == badge.uid
        async with r.door.mifare(KEY) as session:
            assert await session.read(4) == DATA
        assert r.bus.counters.noise_bytes


@each_variant
async def test_half_a_frame(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(card())
        async with r.door.mifare(KEY) as session:
            for keep in range(4, 16):
                await session.read(4)
                r.line.inject(OnData(faults.Truncate(keep)))
                assert await session.read(4) == DATA
        assert r.bus.counters.byte_timeouts == 12


@each_variant
async def test_babble(variant):
    async with rig(variant.sim()) as r:
        await r.door.version()
        r.line.inject(faults.Babble(12), times=1)
        began = now()
        with pytest.raises((busmgr.ReplyTimeoutError, busmgr.CorruptReplyError)):
            await r.door.led("green")
        assert now() - began < 10
        await asyncio.sleep(12)
        assert await r.door.version()


@each_of([variant for variant in VARIANTS if variant.has_checksum])
async def test_any_flipped_bit(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(card())
        async with r.door.mifare(KEY) as session:
            await session.read(4)
            for bit in range(8 * len(r.line.replies[-1][1])):
                flip = r.line.inject(OnData(faults.FlipBit(bit)))
                assert await session.read(4) == DATA, bit
                assert flip.fault.struck
                flip.stop()


@each_variant
async def test_a_flipped_bit_never_makes_another_badge(variant):
    async with rig(variant.sim()) as r:
        for bit in range(0, 128, 3):
            assert await r.door.poll() is None
            r.sim.present(badge := card(f"1EA686{bit:02X}"))
            flip = r.line.inject(OnData(faults.FlipBit(bit), shortest=7))
            seen = [await r.door.poll() for _ in range(2)]
            assert {found.uid for found in seen if found} == {badge.uid}, bit
            flip.stop()
            r.sim.remove()


@each_of([variant for variant in ADDRESSED if variant.names_sender])
async def test_a_stray_reply(variant):
    async with rig(variant.sim(1), variant.sim(2)) as r:
        r.sims[0].present(card())
        r.sims[1].present(card("2B000001", bytes(16)))
        async with r.doors[0].mifare(KEY) as ours, r.doors[1].mifare(KEY) as theirs:
            await ours.read(4)
            await theirs.read(4)
            r.line.inject(faults.Stray(), times=1)
            assert await ours.read(4) == DATA
        assert (r.bus.counters.stray_frames, r.bus.counters.timeouts) == (1, 0)


@each_of(ADDRESSED)
async def test_a_late_card_is_never_the_next_readers(variant):
    async def poll_for_a_while(door):
        seen, until = set(), now() + 0.9
        while now() < until:
            with suppress(busmgr.ReplyTimeoutError, busmgr.CorruptReplyError):
                seen.add(await door.poll())
        return {found.uid for found in seen if found}

    async with rig(variant.sim(1), variant.sim(2), baudrate=19200) as r:
        r.sim.present(badge := card())
        for milliseconds in range(40, 800, 29):
            r.line.inject(faults.Late(milliseconds / 1000), reader=r.sim, times=1)
            ours, theirs = await asyncio.gather(*map(poll_for_a_while, r.doors))
            assert (ours - {badge.uid}, theirs) == (set(), set()), milliseconds


@each_variant
async def test_a_late_block_is_never_the_next_block(variant):
    async with rig(variant.sim()) as r:
        r.sim.present(card())
        async with r.door.mifare(KEY) as session:
            for milliseconds in range(40, 800, 29):
                await session.read(4)
                r.line.inject(OnData(faults.Late(milliseconds / 1000)))
                with suppress(busmgr.BusmgrError), busmgr.timing(retries=0):
                    assert await session.read(4) == DATA
                with busmgr.timing(retries=9):
                    assert await session.read(5) == bytes(16), milliseconds


@each_variant
async def test_the_slowest_line(variant):
    sim = variant.sim()
    async with rig(sim, baudrate=min(4800, *sim.handle.baudrates)) as r:
        sim.present(card())
        await r.door.version()
        async with r.door.mifare(KEY) as session:
            await session.write(5, b"\xaa" * 16)
            assert await session.read(5) == b"\xaa" * 16
        assert (r.bus.counters.timeouts, r.bus.counters.byte_timeouts) == (0, 0)


@each_variant
async def test_cancellation_at_any_moment(variant):
    async def work():
        await r.door.poll()
        async with r.door.mifare(KEY) as session:
            await session.read(5)

    async with rig(variant.sim()) as r:
        r.sim.present(card())
        await work()
        began = now()
        await work()
        duration = now() - began
        for step in range(40):
            tasks = [asyncio.create_task(work()) for _ in range(2)]
            await asyncio.sleep(duration * step / 39)
            for task in tasks:
                task.cancel()
            async with r.door.mifare(KEY) as session:
                assert await session.read(4) == DATA
            assert all(task.cancelled() or not task.exception() for task in tasks)
        assert (r.line.collisions, r.bus.counters.timeouts) == (0, 0)
