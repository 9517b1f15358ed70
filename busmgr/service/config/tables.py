"""The tables of a config, each checked on its own."""

import inspect
import os
import re
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import core_schema

from busmgr.bus.settings import EchoMode, Parity
from busmgr.cards import Key, KeyKind
from busmgr.errors import ConfigError
from busmgr.readers import Reader
from busmgr.readers.models import MODELS, find_model
from busmgr.service.config.mistakes import suggest

LONGEST_NAME = 100
# Nothing on a line takes this long, so a larger number was meant as milliseconds.
LONGEST_TIME = 10

# Looking through the installed packages for each of a thousand readers would take seconds.
_find_model = cache(find_model)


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


def _word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _switch(value: object) -> object:
    return ("on" if value else "off") if isinstance(value, bool) else _word(value)


def _from_config_folder(path: str, info: ValidationInfo) -> str:
    """A service's working directory is an accident, so a relative path starts at the file."""
    if not (path := path.strip()) or not path.isprintable():
        raise ValueError("must be the path of a file")
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise ValueError("has letters that this locale cannot spell; set LC_ALL=C.UTF-8") from None
    return str(Path(info.context["folder"], path)) if info.context else path


FilePath = Annotated[str, AfterValidator(_from_config_folder)]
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


class _Timed(Table):
    packet_timeout: Seconds | None = None
    """One wait for every reply, in place of the one worked out for each command."""
    byte_timeout: Seconds | None = None
    """The silence that abandons half a frame."""
    retries: Whole | None = None
    """Further attempts for a command that may be repeated."""


class LineConfig(_Timed):
    """One RS485 line. The keys are the arguments of `open_bus`, and have its defaults."""

    port: str
    """A device path, or socket://host:port for a gateway."""
    baudrate: Whole | None = None
    """By default, the factory speed of the line's readers."""
    parity: Annotated[Parity, BeforeValidator(_word)] | None = None
    rs485: bool | None = None
    """Have the kernel drive the transceiver's direction."""
    low_latency: bool | None = None
    """Ask a USB adapter not to batch bytes."""
    echo: Annotated[EchoMode, BeforeValidator(_switch)] | None = None
    """Whether the adapter hears its own requests."""
    allowance: Seconds | None = None
    """The adapter's share of each packet timeout."""
    turnaround: Seconds | None = None
    """The quiet before each request."""
    quiet_time: Seconds | None = None
    """The quiet after a lost reply that would not have named its sender."""
    trace: bool | None = None
    """Log every frame, with keys hidden."""

    @field_validator("port")
    @classmethod
    def _check_port(cls, port: str, info: ValidationInfo) -> str:
        if not (port := port.strip()) or not port.isprintable():
            raise ValueError('must be a path such as "/dev/ttyUSB0", or "socket://host:port"')
        return port if "://" in port else _from_config_folder(port, info)


class ReaderConfig(_Timed):
    """One reader. A model takes further keys by naming them in its constructor."""

    model_config = ConfigDict(extra="allow")

    line: str
    """The name of its line."""
    model: str
    address: Whole | None = None
    """Left out for the only reader on a line."""
    poll_interval: Seconds = 0.05
    """The least time from the start of one poll to the start of the next."""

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


class KeyConfig(Table):
    """A MIFARE key. A bare string stands for a key A."""

    key: str = Field(repr=False)
    """Twelve hex digits, with any spaces or colons."""
    kind: Annotated[KeyKind, BeforeValidator(lambda kind: str(kind).strip().upper())] = "A"


def _key(value: object, as_table: core_schema.ValidatorFunctionWrapHandler) -> Key:
    if not isinstance(value, str | dict):
        raise ValueError("must be 12 hex digits in double quotes")
    table = as_table({"key": value} if isinstance(value, str) else value)
    return Key(table.key, table.kind)


NamedKey = Annotated[
    Key,
    GetPydanticSchema(
        lambda _, core_of: core_schema.no_info_wrap_validator_function(_key, core_of(KeyConfig)),
        lambda core, json_of: {"anyOf": [{"type": "string"}, json_of(core)]},
    ),
]
