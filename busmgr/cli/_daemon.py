"""Running a site, for `run` and for every command that shows one running."""

import sys
from collections.abc import Awaitable, Callable

from busmgr.cli._logging import logging_to_stderr
from busmgr.cli._outlet import Outlet
from busmgr.cli._signals import run_until_stopped
from busmgr.service import Event, Manager


async def operate(site: Manager, report: Callable[[Event], Awaitable[None]]) -> None:
    """Poll the site and report each event, until cancelled."""
    async with site:
        async for event in site.events():
            await report(event)


def run_daemon(config: str, *, trace: bool) -> None:
    with logging_to_stderr(), Outlet(sys.stdout) as stdout:
        site = Manager.from_file(config, trace=trace)
        run_until_stopped(
            lambda: operate(site, lambda event: stdout.put(event.to_json())), stdout.wait_closed
        )
