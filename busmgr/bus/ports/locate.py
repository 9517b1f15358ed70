"""From the way that a user names a port to the connector that opens it."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from busmgr.bus.ports.listen import ListeningConnector
from busmgr.bus.ports.port import Connector, Port, Receiver
from busmgr.bus.ports.rfc2217 import Rfc2217Connector
from busmgr.bus.ports.tcp import TcpConnector
from busmgr.bus.settings import LineSettings
from busmgr.errors import ConfigError, LineDownError

_DIALLED = {"socket": TcpConnector, "rfc2217": Rfc2217Connector}
_HOST_AND_PORT = re.compile(r"([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}")


def connector_for(port: str | os.PathLike[str] | Connector, peer: str | None = None) -> Connector:
    """Nothing is opened yet. `peer` is for `listen://`."""
    if not isinstance(port, str | os.PathLike):
        if not hasattr(port, "connect"):
            raise ValueError(f"port must be a device path or socket://host:port, not {port!r}")
        return port
    text = os.fspath(port)
    scheme, host, number = _split(text) if "://" in text else (None, "", 0)
    if scheme == "listen":
        return ListeningConnector(text, host, number, peer)
    if peer is not None:
        raise ConfigError("peer is for a gateway that dials in to a listen:// port; leave it out")
    return _LocalConnector(text) if scheme is None else _DIALLED[scheme](text, host, number)


def missing_scheme(port: str) -> str | None:
    """The advice for a path that is really a gateway's host:port."""
    path = Path(port)  # a config has put its own folder in front
    if "://" in port or path.is_relative_to("/dev") or os.path.lexists(path):
        return None
    if not _HOST_AND_PORT.fullmatch(path.name):
        return None
    return f"there is no such device; for a gateway, write socket://{path.name}"


def _split(url: str) -> tuple[str, str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in (*_DIALLED, "listen") and parts.hostname and parts.port:
            return parts.scheme, parts.hostname, parts.port
    raise ConfigError(
        f"cannot use {url!r}: give a device path, socket://host:port for a gateway in raw TCP "
        "mode, rfc2217://host:port, or listen://address:port for a gateway that dials in"
    )


@dataclass(frozen=True)
class _LocalConnector:
    """Imports what a local port needs only when one is opened: Windows has no termios."""

    name: str
    is_gateway = False

    async def connect(self, receiver: Receiver, settings: LineSettings) -> Port:
        if advice := missing_scheme(self.name):
            raise LineDownError(f"cannot open {self.name}: {advice}")
        try:
            from busmgr.bus.ports.serial import open_port
        except ImportError as error:
            raise LineDownError(
                f"cannot open {self.name}: local ports need a POSIX system ({error}); "
                "reach the line through a gateway, as socket://host:port"
            ) from error
        return await open_port(self.name, receiver, settings)
