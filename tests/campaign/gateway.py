"""A TCP gateway in virtual time, whose connection stalls and then delivers."""

import asyncio
import socket
from functools import cache

import busmgr
from tests.campaign.record import WatchedLine


@cache
def closing_resets():
    """Whether busmgr resets a real connection, which is what makes a kernel drop what it holds."""

    async def open_and_close():
        async with busmgr.open_bus(f"socket://127.0.0.1:{server.getsockname()[1]}"):
            pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        asyncio.run(open_and_close())
        with server.accept()[0] as peer:
            try:
                peer.recv(1)
            except ConnectionResetError:
                return True
            return False


class GatewayLine(WatchedLine):
    is_gateway = True
    connection = None

    async def connect(self, receiver, settings):
        self.connection = _Connection(await super().connect(receiver, settings))
        return self.connection

    async def stall(self, seconds):
        if (connection := self.connection) is None or connection.held is not None:
            return
        held = connection.held = []
        self.disturb(asyncio.get_running_loop().time() + seconds + 3)
        await asyncio.sleep(seconds)
        if connection.closed and closing_resets():
            held.clear()
        while held:
            self.from_host(held.pop(0))
            await asyncio.sleep(0.04)
        connection.held = None


class _Connection:
    held = None
    closed = False

    def __init__(self, port):
        self._port = port
        self.take_in, self.set_baudrate = port.take_in, port.set_baudrate

    def write(self, data):
        (self._port.write if self.held is None else self.held.append)(data)

    async def aclose(self):
        self.closed = True
        await self._port.aclose()
