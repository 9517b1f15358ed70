"""`busmgr ports`."""

from busmgr.cli._options import Json


def ports(as_json: Json = False) -> None:
    """List the serial ports, with their stable names."""
    from dataclasses import asdict

    from busmgr.cli._report import Report
    from busmgr.commissioning.ports import serial_ports

    found = serial_ports()
    with Report(as_json) as report:
        for port in found:
            names = (f"    {name}" for name in (port.by_id, port.by_path) if name)
            heading = f"{port.port}  {port.description or ''}".rstrip()
            report.result(asdict(port), heading, *names)
            if not port.accessible:
                report.say("    no permission: add this user to the port's group, often dialout")
        if not found:
            report.note("There is no serial port. Plug the adapter in, and look at dmesg.")
