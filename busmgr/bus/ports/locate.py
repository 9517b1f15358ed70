"""From the way that a user names a port to the connector that opens it."""

import os

from busmgr.bus.ports.port import Connector
from busmgr.bus.ports.serial import SerialConnector
from busmgr.bus.ports.tcp import TcpConnector


def connector_for(port: str | os.PathLike[str] | Connector) -> Connector:
    if not isinstance(port, str | os.PathLike):
        if not hasattr(port, "connect"):
            raise ValueError(f"port must be a device path or socket://host:port, not {port!r}")
        return port
    text = os.fspath(port)
    return TcpConnector.from_url(text) if "://" in text else SerialConnector(text)
