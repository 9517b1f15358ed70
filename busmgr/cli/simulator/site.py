"""A configured site in software, served as near to its configured ports as is safe."""

import os
import shlex
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

from busmgr.cli.shared.line_writer import LineWriter
from busmgr.cli.shared.logs import logging_to_stderr
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.cli.simulator.console import HELP, Console
from busmgr.service.config import LineConfig, SiteConfig, load_config, to_toml
from busmgr.sim import SimLine, SimReader, pty, serve_pty, serve_tcp
from busmgr.sim.line import Echo
from busmgr.sim.models import find_simulator
from busmgr.sim.serve import LOOPBACK, dial_tcp

# A pseudo-terminal refuses these settings.
_NEED_HARDWARE = {"parity", "rs485"}
_THIS_HOST = (LOOPBACK, "localhost")


class SimSite:
    """A simulated line for each line of a config, and a simulated reader for each reader."""

    def __init__(self, config: SiteConfig) -> None:
        self.readers: dict[str, SimReader] = {}
        self.lines: dict[str, SimLine] = {}
        for plan in config.plans():
            bus, handles = plan.build()
            echo: Echo | None = "whole" if plan.line.echo == "on" else None
            line = self.lines[plan.name] = SimLine(baudrate=bus.baudrate, echo=echo, name=plan.name)
            for name, handle in handles.items():
                self.readers[name] = line.add(find_simulator(plan.readers[name].model).like(handle))


def run_simulator(path: str) -> None:
    """Serve the config's lines, and obey the console until a signal or `quit`."""
    with logging_to_stderr(), LineWriter(sys.stdout) as stdout:
        config = load_config(path)
        run_until_stopped(lambda: _serve(path, config, stdout.offer))


async def _serve(path: str, config: SiteConfig, say: Callable[[str], object]) -> None:
    site = SimSite(config)
    # Decided before any terminal is made, since a new one may revive a stale link.
    linkable = {line.port for line in config.lines.values() if _may_link(line.port)}
    async with AsyncExitStack() as stack:
        ports = {}
        for name, line in config.lines.items():
            ports[name] = await _serve_line(stack, site.lines[name], line, linkable)
            note = "" if ports[name] == line.port else f", in place of {line.port}"
            say(f"Line {name} is on {ports[name]}{note}")
        if not all(_works_as_written(line, ports[name]) for name, line in config.lines.items()):
            folder = stack.enter_context(TemporaryDirectory(prefix="busmgr-"))
            path = _write_ready_config(config, ports, folder)
        say(f"\n{HELP}\n\nReady for: busmgr run {shlex.quote(path)}")
        await Console(site.readers, say, config.readers).obey(sys.stdin)


async def _serve_line(
    stack: AsyncExitStack, line: SimLine, config: LineConfig, linkable: set[str]
) -> str:
    """Serve at the configured port if possible, and otherwise anywhere. Returns where."""
    port, enter = config.port, stack.enter_async_context
    url = urlsplit(port if "://" in port else "")
    rfc2217 = url.scheme == "rfc2217"
    with suppress(OSError):  # the TCP port is taken, or the directory is missing or forbidden
        if port in linkable:
            await enter(serve_pty(line, port))
            return port
        if url.scheme != "listen" and url.hostname in _THIS_HOST:
            await enter(serve_tcp(line, url.port or 0, rfc2217=rfc2217))
            return port
    if config.peer == LOOPBACK and url.hostname in (*_THIS_HOST, "0.0.0.0"):
        await enter(dial_tcp(line, url.port or 0))
        return port
    if url.scheme or not pty.AVAILABLE:
        return (await enter(serve_tcp(line, rfc2217=rfc2217))).port
    return (await enter(serve_pty(line))).port


def _may_link(port: str) -> bool:
    """Whether a link there would displace nothing, not even an adapter plugged in later."""
    path = Path(port)
    if "://" in port or not pty.AVAILABLE:
        return False
    if Path(os.path.realpath(path.parent)).is_relative_to("/dev"):
        return False
    if not os.path.lexists(path):
        return True
    with suppress(OSError):  # a link to a terminal that is gone was left by a killed simulator
        return path.readlink().is_relative_to("/dev/pts") and not path.exists()
    return False


def _works_as_written(line: LineConfig, port: str) -> bool:
    plain = line.parity in (None, "none") and not line.rs485
    return port == line.port and (plain or "://" in port)


def _write_ready_config(config: SiteConfig, ports: dict[str, str], folder: str) -> str:
    """Lines and readers only: no key is copied, and no simulated tap reaches a real service."""
    lines = {
        name: line.model_dump(exclude=_NEED_HARDWARE)
        | ({} if ports[name] == line.port else {"port": ports[name], "peer": None})
        for name, line in config.lines.items()
    }
    readers = {
        name: reader.model_dump(exclude_defaults=True) for name, reader in config.readers.items()
    }
    path = Path(folder, "site.toml")
    path.write_text(to_toml({"lines": lines, "readers": readers}), encoding="utf-8")
    return str(path)
