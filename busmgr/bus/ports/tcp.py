"""`socket://`: dialling a gateway that passes raw bytes."""

import asyncio

from busmgr.bus.ports.gateway import GatewayConnector, GatewayPort
from busmgr.errors import LineDownError

_CONNECT_TIMEOUT = 5.0


class TcpConnector(GatewayConnector):
    _port_type: type[GatewayPort] = GatewayPort

    async def _open(self) -> GatewayPort:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                _, port = await loop.create_connection(
                    lambda: self._port_type(self.name), self.host, self.port
                )
        except (OSError, UnicodeError) as error:
            raise LineDownError(
                f"cannot connect to {self.name} ({str(error) or 'timed out'}): check the "
                "gateway's address and power, and that no other client is connected to it"
            ) from error
        return port
