"""What the tables of a config are made of."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from busmgr.service.config.mistakes import suggest

LONGEST_NAME = 100
# Nothing on a line takes this long, so a larger number was meant as milliseconds.
LONGEST_TIME = 10


def _name(text: str) -> str:
    if not (text.strip() and text.isprintable() and len(text) <= LONGEST_NAME):
        raise ValueError(f"a name has 1 to {LONGEST_NAME} printable characters; rename it")
    return text


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    if isinstance(value, str) and re.fullmatch(r"\s*0x[0-9a-f]+\s*", value, re.I):
        return int(value, 16)
    return value


def _seconds(value: float) -> float:
    if value > LONGEST_TIME:
        raise ValueError(f"is in seconds, {LONGEST_TIME} at most; write 50 ms as 0.05")
    return value


def word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def from_config_folder(path: str, info: ValidationInfo) -> str:
    """A service's working directory is an accident, so a relative path starts at the file."""
    if not (path := path.strip()) or not path.isprintable():
        raise ValueError("must be the path of a file")
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise ValueError("has letters that this locale cannot spell; set LC_ALL=C.UTF-8") from None
    return str(Path(info.context["folder"], path)) if info.context else path


FilePath = Annotated[str, AfterValidator(from_config_folder)]
Name = Annotated[str, AfterValidator(_name)]
Whole = Annotated[int, Field(ge=0, lt=2**31), BeforeValidator(_number)]
Seconds = Annotated[
    float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number), AfterValidator(_seconds)
]


class Table(BaseModel):
    """A TOML table that refuses keys it does not know, and suggests the one that was meant."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", hide_input_in_errors=True, use_attribute_docstrings=True
    )

    @classmethod
    def _known_keys(cls, data: Mapping[str, Any]) -> Collection[str]:
        return cls.model_fields

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: object) -> object:
        if isinstance(data, dict):
            known = cls._known_keys(data)
            for key in data:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}; {suggest(key, known)}")
        return data


class Timed(Table):
    packet_timeout: Seconds | None = None
    """One wait for every reply, in place of the one worked out for each command."""
    byte_timeout: Seconds | None = None
    """The silence that abandons half a frame."""
    retries: Whole | None = None
    """Further attempts for a command that may be repeated."""
