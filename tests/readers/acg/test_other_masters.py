"""Whoever else is on the cable or the gateway, no card is reported at the wrong door."""

import asyncio
from contextlib import suppress
from random import Random

import pytest

import busmgr
from busmgr.readers.acg import AcgDual, Register
from busmgr.sim import MifareClassic, SimAcgDual, SimLine, faults
from tests.readers.acg.scripts import Swap, frame
from tests.support import hexes, now, rig

pytestmark = pytest.mark.looptime

UID = "1EA68671"
CARD, VERSION = frame(0, hexes(UID)), frame(0, b"Dual 2.2")
GATEWAYS = "one cable", "replies to all", "replies to the last"


class Gateway:
    """A line with several masters. On "one cable" they hear each other's requests too."""

    baudrate = None

    def __init__(self, line, kind):
        self.line, self.kind, self.clients, self.last = line, kind, [], None
        line.attach_host(self)

    def deliver(self, data):
        for client in [self.last] if self.kind == "replies to the last" else self.clients:
            client.receiver.data_received(data)


class Client:
    name, is_gateway = "client", False

    def __init__(self, gateway):
        self._gateway = gateway

    async def connect(self, receiver, settings):
        self.receiver = receiver
        self._gateway.clients.append(self)
        return self

    def write(self, data):
        gateway = self._gateway
        gateway.last = self
        gateway.line.from_host(data)
        for other in gateway.clients:
            if gateway.kind == "one cable" and other is not self:
                delay = len(data) * 10 / gateway.line.baudrate
                asyncio.get_running_loop().call_later(delay, other.receiver.data_received, data)

    def data_received(self, data):
        pass

    def take_in(self):
        pass

    async def aclose(self):
        pass


async def cards_seen(door, seconds, pause=lambda: 0.001):
    seen, end = [], now() + seconds
    while now() < end:
        with suppress(busmgr.BusmgrError):
            seen += filter(None, [await door.poll()])
        await asyncio.sleep(pause())
    return seen


async def two_masters(kind, rival, baudrate, seed, seconds=10):
    """The cards reported at station 1, while another master polls one that lies at station 2."""
    choose, sims = Random(seed), [SimAcgDual(1), SimAcgDual(2)]
    gateway = Gateway(SimLine(*sims, baudrate=baudrate, seed=seed), kind)
    sims[1].present(MifareClassic(UID))

    async def select_blindly(client):
        await client.connect(client, None)
        period = choose.uniform(0.06, 0.3)
        for _ in range(int(seconds / period)):
            client.write(frame(2, b"s"))
            await asyncio.sleep(period)

    async with (
        busmgr.open_bus(Client(gateway), baudrate) as ours,
        busmgr.open_bus(Client(gateway), baudrate) as theirs,
    ):
        doors = [AcgDual(bus, n, fast_poll=bool(seed % 2)) for n, bus in ((1, ours), (2, theirs))]
        for door in doors:
            await door.version()
        if rival == "busmgr":
            other = cards_seen(doors[1], seconds, lambda: choose.uniform(0, 0.05))
        else:
            other = select_blindly(Client(gateway))
        seen, _ = await asyncio.gather(
            cards_seen(doors[0], seconds, lambda: choose.uniform(0, 0.05)), other
        )
    assert "Select" in sims[1].commands
    return seen


@pytest.mark.parametrize("kind", GATEWAYS)
@pytest.mark.parametrize("rival", ["busmgr", "a plain poller"])
@pytest.mark.parametrize(("baudrate", "seed"), [(9600, 0), (9600, 1), (115200, 2), (115200, 3)])
async def test_a_second_master(kind, rival, baudrate, seed):
    assert await two_masters(kind, rival, baudrate, seed) == []


@pytest.mark.parametrize("address", [1, 0x4E, 200])
@pytest.mark.parametrize(
    "fault",
    [Swap(CARD), faults.Stray(CARD), faults.Noise(b"", CARD)],
    ids=["in its place", "ahead of it", "behind it"],
)
async def test_one_foreign_card_around_a_lone_readers_reply(address, fault):
    async with rig(SimAcgDual(address)) as r:
        hit = r.line.inject(fault, command="Select", times=1)
        assert await cards_seen(r.door, 2) == []
        r.sim.present(MifareClassic(UID))
        assert await r.door.poll()
    assert hit.hits == 1


async def test_another_busmgrs_whole_conversation_in_place_of_ours():
    async with rig(SimAcgDual(1)) as r:
        await r.door.version()
        for command, reply in ("Select", CARD), ("Get ID", frame(0, b"\x02")):
            r.line.inject(Swap(reply), command=command)
        assert await cards_seen(r.door, 5) == []


async def test_a_reply_that_follows_anothers_request_is_not_ours():
    async with rig(SimAcgDual(1)) as r:
        r.line.inject(Swap(frame(2, b"s") + CARD), command="Select")
        assert await cards_seen(r.door, 5) == []


async def test_a_card_that_was_here_long_ago_is_new_again():
    async with rig(SimAcgDual(1)) as r:
        r.sim.present(MifareClassic(UID))
        await r.door.poll()
        r.sim.remove()
        await asyncio.sleep(60)
        r.line.inject(Swap(CARD), command="Select", times=1)
        assert await r.door.poll() is None


@pytest.mark.parametrize("gap", [0, 0.005, 0.03, 0.06])
async def test_old_bytes_from_a_gateways_buffer(gap):
    old = [CARD, VERSION, CARD, frame(0, b"\x02"), VERSION] * 10
    line, loop = SimLine(sim := SimAcgDual(1)), asyncio.get_running_loop()
    async with busmgr.open_bus(line, 9600) as bus:
        for place, data in enumerate(old):
            loop.call_later(place * gap, line.host.deliver, data)
        door = AcgDual(bus, 1)
        assert await cards_seen(door, 10) == []
        sim.present(MifareClassic("2B000001"))
        assert (await door.poll()).uid == busmgr.Uid("2B000001")


async def test_a_neighbour_that_joins_a_reader_with_no_address():
    line = SimLine(SimAcgDual(1))
    async with busmgr.open_bus(line, 9600) as bus:
        door = AcgDual(bus)
        await door.poll()
        line.add(SimAcgDual(2, device_time=0.03)).present(MifareClassic(UID))
        assert await cards_seen(door, 10) == []


@pytest.mark.parametrize("stored", [254, 7], ids=["as stored", "another is stored"])
async def test_a_high_station_id_does_not_wait_for_its_slot_if_it_can_be_read(stored):
    async with rig(SimAcgDual(254)) as r:
        r.sim.eeprom[Register.STATION_ID] = stored
        await r.door.version()
        r.sim.present(MifareClassic(UID))
        began = now()
        assert await r.door.poll()
        assert (now() - began < 0.25) == (stored == 254)


@pytest.mark.parametrize(("fault", "selects"), [(faults.FlipBit(24), 4), (faults.Stray(CARD), 6)])
async def test_only_a_foreign_frame_makes_a_card_need_more_selects(fault, selects):
    async with rig(SimAcgDual(1)) as r:
        r.sim.present(MifareClassic(UID))
        r.line.inject(fault, command="Get ID", times=1)
        assert await r.door.poll()
    assert r.sim.commands.count("Select") == selects


async def test_a_foreign_card_twice_with_the_true_reply_destroyed():
    async with rig(SimAcgDual(1)) as r:
        r.line.inject(Swap(CARD + b"\xa5" * 6), command="Select", times=2)
        assert await cards_seen(r.door, 2) == []


async def test_a_line_that_always_has_noise_still_sees_cards():
    async with rig(SimAcgDual(1)) as r:
        r.line.inject(faults.Noise(b"\xa5" * 8))
        r.sim.present(MifareClassic(UID))
        assert await r.door.poll()


async def test_our_own_echo_is_no_second_master():
    async with rig(SimAcgDual(1), line_echo="whole", echo="off") as r:
        r.sim.present(MifareClassic(UID))
        assert await r.door.poll()
