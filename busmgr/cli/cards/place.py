"""Reaching the reader that a `card` command names: by its port, or by a config and a name."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from busmgr.cli.shared.line_options import LineOptions
from busmgr.cli.shared.target import describe_target
from busmgr.errors import ConfigError
from busmgr.readers import Reader
from busmgr.service.config import load_config
from busmgr.service.config.mistakes import suggest
from busmgr.service.control.remote import RemoteReader, daemon_reader

AnyReader = Reader | RemoteReader
Reach = Callable[[], AbstractAsyncContextManager[AnyReader]]


def find_reader(
    where: str,
    words: Sequence[str],
    model: str | None,
    address: int | None,
    baudrate: int | None,
    line: LineOptions,
) -> tuple[Reach, list[str]]:
    """A way to the reader, with nothing opened yet, and the words that did not name it."""
    is_config = where.lower().endswith(".toml") or ("://" not in where and Path(where).is_file())
    if model is not None and not where.lower().endswith(".toml"):
        return _on_port(where, model, address, baudrate, line), list(words)
    if not is_config:
        raise ValueError("give --model with a port, or else a config and a reader's name")
    given = {"model": model, "address": address, "baudrate": baudrate, **line, "trace": None}
    if extra := [name.replace("_", "-") for name, value in given.items() if value is not None]:
        raise ValueError(f"the config describes the reader and its line; leave out --{extra[0]}")
    if not words:
        raise ValueError("give a reader's name after the config")
    return lambda: _in_config(where, words[0], bool(line.get("trace"))), list(words[1:])


def _on_port(
    port: str, model: str, address: int | None, baudrate: int | None, line: LineOptions
) -> Reach:
    bus, handle = describe_target(port, model, address, baudrate, line)

    @asynccontextmanager
    async def reach() -> AsyncIterator[AnyReader]:
        reader = handle(bus, address)
        async with bus:
            yield reader

    return reach


@asynccontextmanager
async def _in_config(path: str, name: str, trace: bool) -> AsyncIterator[AnyReader]:
    async with daemon_reader(path, name) as remote:
        if remote is not None:
            yield remote
            return
    config = load_config(path)
    if name not in config.readers:
        raise ConfigError(f"{path} has no reader {name!r}; {suggest(name, config.readers)}")
    (plan,) = (plan for plan in config.plans() if name in plan.readers)
    # With its neighbours' handles too: a driver is warier on a line that it shares.
    bus, readers = plan.build(trace=trace)
    async with bus:
        yield readers[name]
