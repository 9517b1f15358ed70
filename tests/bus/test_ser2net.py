"""`socket://` and `rfc2217://` against a real gateway, in front of the simulator."""

import termios

import pytest

import busmgr
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from tests.servers import DEBIAN_BANNER, HOST, ser2net
from tests.support import KEY, until

AWKWARD = bytes([0xFF, 0xFF, 0x0D, 0x0A, 0x0D, 0x00, 0x11, 0x13]) * 2  # for telnet, and for ttys


async def test_a_line_behind_ser2net_works_and_outlives_it(tmp_path):
    line, card = SimLine(SimRfidM1(1), SimRfidM1(2)), MifareClassic("1EA68671")
    card.set_value(5, 100)
    line.readers[1].present(card)
    async with serve_pty(line) as pty, ser2net(tmp_path, pty.port, line.baudrate) as gateway:
        await gateway.start()
        async with busmgr.open_bus(f"socket://{HOST}:{gateway.port}") as bus:
            empty, door = busmgr.RfidM1(bus, 1), busmgr.RfidM1(bus, 2)
            assert (await door.poll()).uid == card.uid
            assert await empty.poll() is None
            async with door.mifare(KEY) as session:
                await session.write(4, AWKWARD)
                assert await session.read(4) == AWKWARD
                assert await session.decrement(5, 30) == 70

            gateway.kill()
            await until(lambda: not bus.is_up)
            with pytest.raises(busmgr.LineDownError):
                await door.poll()

            await gateway.start()
            await until(lambda: bus.is_up)
            assert (await door.poll()).uid == card.uid
    assert card.value(5) == 70


async def test_rfc2217_sets_the_speed_and_the_stop_bits(tmp_path):
    (sim := SimRfidM1(0xFF)).present(card := MifareClassic("46FFA6B8"))
    async with (
        serve_pty(SimLine(sim, baudrate=19200)) as pty,
        ser2net(tmp_path, pty.port, 9600, mode="rfc2217", banner=DEBIAN_BANNER) as gateway,
    ):
        await gateway.start()
        async with busmgr.open_bus(f"rfc2217://{HOST}:{gateway.port}", 38400, stopbits=2) as bus:
            assert pty.baudrate == 38400 and termios.tcgetattr(pty._fds[1])[2] & termios.CSTOPB
            bus.set_baudrate(19200)
            door = busmgr.RfidM1(bus, 0xFF)
            assert (await door.poll()).uid == card.uid
            async with door.mifare(KEY) as session:
                await session.write(4, AWKWARD)
                assert await session.read(4) == AWKWARD


@pytest.mark.parametrize(
    ("mode", "scheme", "cause"),
    [
        ("telnet", "socket", "speaks telnet"),
        ("rfc2217", "socket", "speaks telnet"),
        ("telnet", "rfc2217", "does not speak RFC 2217"),
    ],
)
async def test_the_wrong_mode_is_named(tmp_path, mode, scheme, cause):
    async with (
        serve_pty(SimLine()) as pty,
        ser2net(tmp_path, pty.port, 9600, mode=mode, banner=DEBIAN_BANNER) as gateway,
    ):
        await gateway.start()
        with pytest.raises(busmgr.LineDownError, match=cause):
            await busmgr.open_bus(f"{scheme}://{HOST}:{gateway.port}").__aenter__()


@pytest.mark.parametrize(("mode", "scheme"), [("raw", "socket"), ("rfc2217", "rfc2217")])
async def test_a_second_client_is_told_what_ser2net_said(tmp_path, mode, scheme):
    async with (
        serve_pty(SimLine()) as pty,
        ser2net(tmp_path, pty.port, 9600, mode=mode, kick=False) as gateway,
    ):
        await gateway.start()
        url = f"{scheme}://{HOST}:{gateway.port}"
        async with busmgr.open_bus(url):
            with pytest.raises(busmgr.LineDownError, match='said "Port already in use"'):
                await busmgr.open_bus(url).__aenter__()
