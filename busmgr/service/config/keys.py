"""The config's `[keys]`."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    Field,
    GetPydanticSchema,
)
from pydantic_core import core_schema

from busmgr.cards import Key, KeyKind
from busmgr.service.config.tables import Table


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
