"""Running a site, for `run` and for every command that shows one running."""

import asyncio
import os
import sys
from collections.abc import Awaitable, Callable

from busmgr._log import Log
from busmgr.cli.shared.line_writer import LineWriter
from busmgr.cli.shared.logs import logging_to_stderr
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.cli.shared.trace import explain_frames
from busmgr.service import Event, KeysEntered, Manager
from busmgr.service.daemon import Daemon
from busmgr.service.systemd import Systemd


async def operate(site: Manager, report: Callable[[Event], Awaitable[None]]) -> None:
    """Poll the site and report each event, until cancelled. No journal or broker is touched."""
    await Daemon(site).run(report)


def run_daemon(config: str, *, trace: bool) -> None:
    with logging_to_stderr(), LineWriter(sys.stdout) as stdout:
        site = Manager.from_file(config, trace=trace)
        explain_frames(site)
        daemon, systemd = Daemon(site), Systemd(os.environ)
        daemon.equip(config, systemd)
        is_recorded = systemd.records(sys.stdout)

        async def report(event: Event) -> None:
            if not (is_recorded and isinstance(event, KeysEntered)):
                await stdout.put(event.to_json())

        async def watch_output() -> None:
            try:
                await stdout.wait_closed()
            except OSError as error:
                if daemon.bridge is None:
                    raise
                # The doors listen to the broker, so a full disk is no reason to shut them.
                Log().error("events are no longer printed", reason=str(error), cure="restart")
                await asyncio.Event().wait()

        run_until_stopped(
            lambda: daemon.run(report),
            watch_output,
            on_hangup=daemon.request_reload,
        )
