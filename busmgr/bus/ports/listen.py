"""`listen://`: waiting for a gateway that dials in, and passes raw bytes."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from busmgr.bus.ports.gateway import GatewayConnector, GatewayPort
from busmgr.errors import ConfigError, LineDownError

# Calls wait this long for the gateway. The port goes on listening afterwards.
_DIAL_IN_TIMEOUT = 15.0


class _IncomingPort(GatewayPort):
    def __init__(self, name: str, on_made: Callable[[GatewayPort, str], None]) -> None:
        super().__init__(name)
        self._on_made = on_made

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if caller := transport.get_extra_info("peername"):
            self._on_made(self, caller[0])
        else:
            self.reset("it hung up at once")


class ListeningConnector(GatewayConnector):
    """Listens from the first `connect` until `stop_listening`, and admits only `peer`."""

    def __init__(self, name: str, host: str, port: int, peer: str | None) -> None:
        super().__init__(name, host, port)
        try:
            self._peer = _address(str(peer).strip())
        except ValueError:
            raise ConfigError(
                f"{name} needs peer, the IP address of the gateway that may dial in"
                + ("" if peer is None else f", not {peer!r}")
            ) from None
        version = self._peer.version
        with suppress(ValueError):  # a host name may stand for either kind
            version = ip_address(host).version
        if version != self._peer.version:
            kind = f"IPv{self._peer.version}"
            raise ConfigError(f"peer {peer} cannot reach {name}; listen on an {kind} address")
        self._server: asyncio.Server | None = None
        self._newest: GatewayPort | None = None
        self._dialled = asyncio.Event()
        self._stranger: str | None = None

    def stop_listening(self) -> None:
        """Free the TCP port."""
        server, self._server = self._server, None
        if server is not None:
            server.close()
        if self._newest is not None:
            self._newest.reset("it was closed")

    async def _open(self) -> GatewayPort:
        await self._listen()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DIAL_IN_TIMEOUT):
                while self._newest is None or self._newest.is_closed:
                    self._dialled.clear()
                    await self._dialled.wait()
                return self._newest
        cure = "check that it is in TCP client mode, and dials this host and port"
        if self._stranger is not None:
            cure = f"{self._stranger} did and was refused, so correct peer if that is the gateway"
        raise LineDownError(f"the gateway at {self._peer} has not dialled {self.name}; {cure}")

    async def _listen(self) -> None:
        if self._server is not None:
            return
        self._dialled = asyncio.Event()
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _IncomingPort(self.name, self._admit),
                self.host,
                self.port,
                start_serving=False,  # so that a cancelled start leaves a server to be closed
            )
            await self._server.start_serving()
        except (OSError, UnicodeError) as error:
            self.stop_listening()
            number = getattr(error, "errno", None) or 0
            raise LineDownError(
                f"cannot listen on {self.name} ({os.strerror(number) if number > 0 else error}): "
                "give an address of this host, and a port that no other program or line has"
            ) from error

    def _admit(self, port: GatewayPort, caller: str) -> None:
        if self._server is None:
            port.reset("it was closed")
        elif _address(caller) != self._peer:
            port.reset("it is not the peer")
            if caller != self._stranger:
                self._log.warning("refused a connection", caller=caller, peer=str(self._peer))
            self._stranger = caller
        else:
            # A gateway that has restarted dials again while its old connection still looks open.
            if self._newest is not None:
                self._newest.reset("the gateway dialled in anew, as it does after a restart")
            self._newest, self._stranger = port, None
            self._dialled.set()


def _address(text: str) -> IPv4Address | IPv6Address:
    address = ip_address(text.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
