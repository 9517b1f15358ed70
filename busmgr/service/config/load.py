"""Reading a config file."""

import os
from pathlib import Path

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
    try:
        context = {"folder": Path(file).absolute().parent}
        config = SiteConfig.model_validate(read_toml(Path(file)), context=context)
        config.check()
    except ValidationError as error:
        message = first_mistake(error).describe(file)
    except Mistake as mistake:
        message = mistake.describe(file)
    else:
        return config
    # Raised out here so that it has no context: the errors behind it hold the file's contents.
    raise ConfigError(message)
