"""Carrying out `busmgr set-key`."""

import asyncio

from busmgr.cli.shared.line_options import LineOptions
from busmgr.cli.shared.report import Report
from busmgr.cli.shared.target import describe_target
from busmgr.commissioning.channel_key import KeyFiles, install_key
from busmgr.readers.osdp import Identity, Osdp


def run_set_key(
    port: str,
    key_file: str,
    address: int | None,
    baudrate: int | None,
    line: LineOptions,
    *,
    as_json: bool,
) -> None:
    bus, _ = describe_target(port, Osdp.model, address, baudrate, line)
    files = KeyFiles(key_file)

    async def on_the_open_bus() -> Identity:
        async with bus:
            return await install_key(bus, address, files)

    with Report(as_json) as report:
        identity = asyncio.run(on_the_open_bus())
        serial_number = f"{identity.serial_number:08X}"
        report.result(
            {
                "address": address,
                "version": str(identity),
                "serial_number": serial_number,
                "key_file": str(files.path),
            },
            f"Verified: {identity}, serial number {serial_number}, has the key in {files.path}",
        )
        if files.present is not None:
            report.note(f"The key that it had is in {files.old_path}.")
        elif bus.is_gateway:
            report.note("The key crossed the network, where anybody who recorded it can read it.")
