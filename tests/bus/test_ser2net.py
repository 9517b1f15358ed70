"""`socket://` against a real gateway, in front of the simulator."""

import pytest

import busmgr
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from tests.servers import HOST, ser2net
from tests.support import KEY, until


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
            awkward = (
                bytes([0xFF, 0xFF, 0x0D, 0x0A, 0x00, 0x11, 0x13, 0x03]) * 2
            )  # for telnet, ttys
            async with door.mifare(KEY) as session:
                await session.write(4, awkward)
                assert await session.read(4) == awkward
                assert await session.decrement(5, 30) == 70

            gateway.kill()
            await until(lambda: not bus.is_up)
            with pytest.raises(busmgr.LineDownError):
                await door.poll()

            await gateway.start()
            await until(lambda: bus.is_up)
            assert (await door.poll()).uid == card.uid
    assert card.value(5) == 70
