"""Carrying out `busmgr firmware`."""

import asyncio
import json
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

from busmgr.cli.shared.report import Report
from busmgr.errors import ConfigError
from busmgr.readers.osdp import Osdp
from busmgr.service import CardArrived, Event, Manager
from busmgr.service.config import SiteConfig, load_config
from busmgr.service.config.mistakes import suggest

# Over a day's work at 9600 baud.
_MOST_BYTES = 64 * 2**20


def run_firmware(config: str, name: str, file: str, file_type: int, *, as_json: bool) -> None:
    if file_type not in range(256):
        raise ValueError(f"the file type must be from 0 to 255, not {file_type}")
    site, data = Manager(_line_of(name, load_config(config))), _read(file)
    if not isinstance(reader := site.readers[name], Osdp):
        raise ConfigError(f"{name} is a {reader.model}; only OSDP readers take a file")

    async def send(report: Report) -> None:
        async with site:
            showing = asyncio.create_task(_show_cards(site.events(), report))
            progress = partial(report.progress, f"sending to {name}")
            await reader.transfer_file(data, file_type=file_type, progress=progress)
        await showing

    with Report(as_json) as report:
        asyncio.run(send(report))
        report.result({"reader": name, "sent": len(data)}, f"{name} has taken {len(data)} bytes.")


def _line_of(name: str, config: SiteConfig) -> SiteConfig:
    """The site's other lines may be in use."""
    if name not in config.readers:
        raise ConfigError(f"the config has no reader {name!r}; {suggest(name, config.readers)}")
    line = config.readers[name].line
    readers = {other: keys for other, keys in config.readers.items() if keys.line == line}
    return config.model_copy(update={"lines": {line: config.lines[line]}, "readers": readers})


def _read(name: str) -> bytes:
    try:
        with Path(name).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {name}: {error.strerror}") from None
    if not 0 < len(data) <= _MOST_BYTES:
        raise ValueError(f"{name} is {'over 64 MiB' if data else 'empty'}, so it is no firmware")
    return data


async def _show_cards(events: AsyncIterator[Event], report: Report) -> None:
    async for event in events:
        if isinstance(event, CardArrived):
            report.result(json.loads(event.to_json()), f"{event.reader} read card {event.uid}")
