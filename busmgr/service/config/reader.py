"""The config's `[readers.NAME]`."""

import inspect
import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from pydantic import (
    ConfigDict,
    field_validator,
)

from busmgr.errors import ConfigError
from busmgr.readers import Reader
from busmgr.readers.models import MODELS, find_model
from busmgr.service.config.mistakes import suggest
from busmgr.service.config.tables import (
    Seconds,
    Timed,
    Whole,
)

# Looking through the installed packages for each of a thousand readers would take seconds.
_find_model = cache(find_model)


class ReaderConfig(Timed):
    """One reader. A model takes further keys by naming them in its constructor."""

    model_config = ConfigDict(extra="allow")

    line: str
    """The name of its line."""
    model: str
    address: Whole | None = None
    """Left out for the only reader on a line."""
    poll_interval: Seconds = 0.05
    """The least time from the start of one poll to the start of the next."""
    leave_after: Seconds = 0.0
    """How long a card must be missed, besides three polls, before it has left."""

    @property
    def handle(self) -> type[Reader]:
        return _find_model(self.model)

    @field_validator("model")
    @classmethod
    def _check_model(cls, name: str) -> str:
        _handle_named(name)
        # One spelling, so that configs that mean the same compare equal.
        return re.sub(r"[\s_]+", "-", name.strip().lower())

    @classmethod
    def _known_keys(cls, data: Mapping[str, Any]) -> Collection[str]:
        known = list(cls.model_fields)
        if isinstance(model := data.get("model"), str) and data.keys() - known:
            for parameter in list(inspect.signature(_handle_named(model)).parameters.values())[1:]:
                named = parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
                if named and parameter.name not in (*known, "name"):
                    known.append(parameter.name)
        return known


def _handle_named(name: str) -> type[Reader]:
    try:
        return _find_model(name)
    except ConfigError as error:
        if error.__cause__ is not None:
            raise  # the name is known, but its package is broken
        raise ValueError(f"unknown model {name!r}; {suggest(name, MODELS.names())}") from None
