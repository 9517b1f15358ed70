"""One reader, as the command line names it, and a reader as a search describes it."""

from typing import TYPE_CHECKING

from busmgr.bus import Bus, open_bus
from busmgr.cli.shared.line_options import LineOptions
from busmgr.errors import UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.models import find_model
from busmgr.readers.toolkit import Toolkit, find_toolkit

if TYPE_CHECKING:
    from busmgr.commissioning.address_search import Finding


def check_speed(model: type[Reader], baudrate: int) -> int:
    """Return the speed, if the model can run at it."""
    if baudrate not in model.baudrates:
        speeds = ", ".join(map(str, model.baudrates))
        raise ValueError(f"the {model.model} cannot run at {baudrate}; choose from {speeds}")
    return baudrate


def describe_target(
    port: str,
    model: str,
    address: int | None,
    baudrate: int | None,
    line: LineOptions | None = None,
    key_file: str | None = None,
) -> tuple[Bus, type[Reader]]:
    """An unopened bus and the model's handle, with the address and the speed checked."""
    handle = find_model(model)
    speed = check_speed(handle, baudrate or handle.factory_baudrate)
    bus = open_bus(port, speed, **(line or {}))
    try:
        toolkit = find_toolkit(handle)
    except UnsupportedError:
        toolkit = Toolkit()
    toolkit.handle(handle, bus, address, key_file).detach()
    return bus, handle


def address_text(address: int | None) -> str:
    if address is None:
        return "no address"
    return f"address {address}" + (f" (0x{address:04X})" if address > 0xFF else "")


def finding_record(finding: "Finding") -> dict[str, object]:
    record: dict[str, object] = {
        "model": finding.model.model,
        "baudrate": finding.baudrate,
        "address": finding.address,
        "version": finding.version,
    }
    if finding.serial_number is not None:
        record["serial_number"] = finding.serial_number.hex().upper()
    return record


def finding_text(finding: "Finding") -> str:
    serial = f"serial number {finding.serial_number.hex().upper()}" if finding.serial_number else ""
    place = f"{finding.model.model} at {finding.baudrate} baud"
    return ", ".join(filter(None, (place, address_text(finding.address), finding.version, serial)))
