"""Finding a model's handle by the name that a config file gives it."""

import re
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from busmgr.errors import ConfigError
from busmgr.readers.handle import Reader


class Registry:
    """Classes by model name: those built in, and those that installed packages announce."""

    def __init__(self, group: str, built_in: Mapping[str, str]) -> None:
        self._group = group
        self._built_in = {name: EntryPoint(name, path, group) for name, path in built_in.items()}

    def names(self) -> list[str]:
        return list(self._all())

    def load(self, name: str) -> Any:
        """Letter case, spaces, dashes and underscores in `name` do not matter."""
        entry = _find(name, self._built_in) or _find(name, self._all())
        if entry is None:
            raise ConfigError(f"unknown model {name!r}; choose from {', '.join(self.names())}")
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise ConfigError(
                f"model {name!r} cannot be loaded from {entry.value} ({error}); "
                "reinstall the package that provides it"
            ) from error

    def _all(self) -> dict[str, EntryPoint]:
        installed = {entry.name: entry for entry in entry_points(group=self._group)}
        return self._built_in | installed | self._built_in


def _find(name: str, entries: Mapping[str, EntryPoint]) -> EntryPoint | None:
    def plain(text: str) -> str:
        return re.sub(r"[\s_-]", "", text).casefold()

    return next((entry for known, entry in entries.items() if plain(known) == plain(name)), None)


MODELS = Registry(
    "busmgr.readers",
    {
        "rfid-m1": "busmgr.readers.rfid_m1:RfidM1",
        "cr500": "busmgr.readers.aabb:Cr500",
        "sl500": "busmgr.readers.aabb:Sl500",
        "acg-dual": "busmgr.readers.acg:AcgDual",
        "acg-dual-ascii": "busmgr.readers.acg:AcgDualAscii",
        "rhmmf1rw": "busmgr.readers.rhmmf1rw:Rhmmf1rw",
        "osdp": "busmgr.readers.osdp:Osdp",
    },
)


def find_model(name: str) -> type[Reader]:
    model: type[Reader] = MODELS.load(name)
    return model
