"""The config's `[readers.NAME]`."""

import inspect
import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from pydantic import (
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from busmgr.errors import ConfigError
from busmgr.readers import Reader
from busmgr.readers.models import MODELS, find_model
from busmgr.service.config.mistakes import suggest
from busmgr.service.config.tables import (
    Name,
    Seconds,
    Timed,
    Whole,
    from_config_folder,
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
    inputs: dict[Name, Whole] = Field(default_factory=dict)
    """Names for the inputs to watch, such as { door = 0, exit = 1 }."""
    outputs: dict[Name, Whole] = Field(default_factory=dict)
    """Names for outputs, such as { strike = 0 }."""

    @property
    def handle(self) -> type[Reader]:
        return _find_model(self.model)

    @property
    def handle_options(self) -> dict[str, Any]:
        for_the_manager = {"line", "model", "poll_interval", "leave_after", "inputs", "outputs"}
        return self.model_dump(exclude=for_the_manager, exclude_none=True)

    @field_validator("inputs", "outputs")
    @classmethod
    def _check_names(cls, names: dict[str, int]) -> dict[str, int]:
        if len(set(names.values())) < len(names):
            raise ValueError("gives one number two names; keep one of them")
        return names

    @model_validator(mode="before")
    @classmethod
    def _locate_files(cls, data: object, info: ValidationInfo) -> object:
        """A model's own key that ends in `_file` is a path."""
        if not isinstance(data, dict):
            return data
        return {
            key: from_config_folder(value, info)
            if str(key).endswith("_file") and isinstance(value, str)
            else value
            for key, value in data.items()
        }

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
