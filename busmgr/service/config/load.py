"""Reading a config file."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from busmgr._secrecy import hides_locals
from busmgr.errors import ConfigError
from busmgr.service.config.mistakes import Mistake, first_mistake
from busmgr.service.config.site import SiteConfig
from busmgr.service.config.text import read_toml


@hides_locals
def load_config(path: str | os.PathLike[str]) -> SiteConfig:
    """A config that can run, or one `ConfigError` with the place and the cure."""
    file = os.fspath(path)

    def read() -> SiteConfig:
        context = {"folder": Path(file).absolute().parent}
        config = SiteConfig.model_validate(read_toml(Path(file)), context=context)
        config.check()
        if not config.readers:
            raise Mistake(
                "has no readers; add a table such as [readers.front-door], with a line and a model"
            )
        return config

    return _explained(read, file)


@hides_locals
def config_from_dict(tables: Mapping[str, Any]) -> SiteConfig:
    """Like `load_config`, except that readers may come later."""

    def read() -> SiteConfig:
        config = SiteConfig.model_validate(_plain(tables))
        config.check()
        return config

    return _explained(read, "the config")


@hides_locals
def with_reader(config: SiteConfig, name: str, keys: Mapping[str, Any]) -> SiteConfig:
    def read() -> SiteConfig:
        if name in config.readers:
            raise Mistake("exists already; remove it first, or use another name", "readers", name)
        added = SiteConfig.model_validate({"readers": {name: _plain(keys)}}).readers
        grown = config.model_copy(update={"readers": config.readers | added})
        for plan in grown.plans():
            if name in plan.readers:
                plan.build()
        return grown

    return _explained(read, "the config")


def _plain(value: object) -> object:
    return (
        {key: _plain(each) for key, each in value.items()} if isinstance(value, Mapping) else value
    )


def _explained(read: Callable[[], SiteConfig], file: str) -> SiteConfig:
    try:
        return read()
    except ValidationError as error:
        message = first_mistake(error).describe(file)
    except Mistake as mistake:
        message = mistake.describe(file)
    # Raised out here so that it has no context: the errors behind it hold the file's contents.
    raise ConfigError(message)
