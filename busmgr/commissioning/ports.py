"""This machine's serial ports."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from busmgr.errors import UnsupportedError

if TYPE_CHECKING:
    from serial.tools.list_ports_common import ListPortInfo

LINKS = Path("/dev/serial")
# Every CP2102 leaves the factory with this.
_PLACEHOLDER = "0001"


@dataclass(frozen=True, slots=True)
class SerialPort:
    """A device, and the other names that it has."""

    port: str
    by_id: str | None
    """A name that follows the adapter to any socket. None if another adapter could claim it."""
    by_path: str | None
    """A name that stays with the socket, for adapters that have no serial number."""
    description: str | None
    accessible: bool


def comports() -> list["ListPortInfo"]:
    """pyserial's list, imported only now: a system without termios can still use gateways."""
    try:
        from serial.tools import list_ports
    except ImportError as error:
        raise UnsupportedError(f"this system's serial ports cannot be listed ({error})") from error
    return list(list_ports.comports())


def serial_ports() -> list[SerialPort]:
    """Every one, in the order of their names."""
    devices = sorted(comports())
    return [
        SerialPort(
            found.device,
            _link_to(found.device, "by-id") if _is_unique(found, devices) else None,
            _link_to(found.device, "by-path"),
            None if found.description in ("n/a", found.name) else found.description,
            os.access(found.device, os.R_OK | os.W_OK),
        )
        for found in devices
    ]


def stable_name(port: str) -> str:
    """The name to put in a config: one that survives replugging, in place of the kernel's."""
    if "://" in port:
        return port
    path = Path(port).absolute()
    if path.is_symlink() and path.parent != LINKS / "by-id":
        return str(path)  # the user's own choice
    for found in serial_ports():
        if found.by_id and os.path.realpath(found.port) == os.path.realpath(path):
            return str(path) if path.is_symlink() else found.by_id
    return _link_to(port, "by-path") or str(path)


def _is_unique(port: "ListPortInfo", devices: list["ListPortInfo"]) -> bool:
    """Whether its adapter has a serial number of its own. Clones often share one."""
    if port.serial_number in (None, "", _PLACEHOLDER):
        return False
    sockets = {
        (other.location or "").partition(":")[0]  # what follows tells one adapter's ports apart
        for other in devices
        if (other.vid, other.pid, other.serial_number) == (port.vid, port.pid, port.serial_number)
    }
    return len(sockets) == 1


def _link_to(device: str, kind: str) -> str | None:
    target = os.path.realpath(device)
    links = sorted(map(str, (LINKS / kind).glob("*")))
    return next((link for link in links if os.path.realpath(link) == target), None)
