"""This machine's serial ports."""

import os
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

LINKS = Path("/dev/serial")


@dataclass(frozen=True, slots=True)
class SerialPort:
    port: str
    by_id: str | None
    """A name that follows the adapter to any socket."""
    by_path: str | None
    """A name that stays with the socket, for adapters that have no serial number."""
    description: str | None
    accessible: bool


def serial_ports() -> list[SerialPort]:
    return [
        SerialPort(
            found.device,
            _link_to(found.device, "by-id"),
            _link_to(found.device, "by-path"),
            None if found.description in ("n/a", found.name) else found.description,
            os.access(found.device, os.R_OK | os.W_OK),
        )
        for found in sorted(comports())
    ]


def stable_name(port: str) -> str:
    """The name to put in a config: one that survives replugging, in place of the kernel's."""
    if "://" in port:
        return port
    path = Path(port).absolute()
    if path.is_symlink():
        return str(path)
    return _link_to(port, "by-id") or _link_to(port, "by-path") or str(path)


def _link_to(device: str, kind: str) -> str | None:
    target = os.path.realpath(device)
    links = sorted(map(str, (LINKS / kind).glob("*")))
    return next((link for link in links if os.path.realpath(link) == target), None)
