"""One line with its readers: the unit that is checked, built and run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from busmgr.bus import Bus, open_bus
from busmgr.bus.ports.port import Connector
from busmgr.readers import Reader
from busmgr.service.config.line import LineConfig
from busmgr.service.config.mistakes import Mistake, blame
from busmgr.service.config.reader import ReaderConfig

MAX_READERS = 256


@dataclass(frozen=True)
class LinePlan:
    """Two plans are equal if nothing about the line or its readers differs."""

    name: str
    line: LineConfig
    readers: Mapping[str, ReaderConfig]

    @property
    def device(self) -> object:
        """What every spelling of one port has in common."""
        if "://" in self.line.port:
            url = urlsplit(self.line.port)
            return "127.0.0.1" if url.hostname == "localhost" else url.hostname, url.port
        return os.path.realpath(self.line.port)

    def build(
        self, port: str | Connector | None = None, *, trace: bool = False
    ) -> tuple[Bus, dict[str, Reader]]:
        """An unopened bus and its handles. They enforce their own rules, so this is the check."""
        bus = self.open_bus(port, trace=trace)
        return bus, {name: self.attach(bus, name) for name in self.readers}

    def open_bus(self, port: str | Connector | None = None, *, trace: bool = False) -> Bus:
        """An unopened bus with no handles. `port` stands in for the configured one."""
        if len(self.readers) > MAX_READERS:
            problem = f"has over {MAX_READERS} readers, more than RS485 can drive; split the line"
            raise Mistake(problem, "lines", self.name)
        options = self.line.model_dump(exclude={"port"}, exclude_none=True)
        if (baudrate := self.baudrate) is not None:
            options["baudrate"] = baudrate
        if port is not None and not str(port).startswith("listen://"):
            options.pop("peer", None)  # it belongs to the port that this one stands in for
        if trace:
            options["trace"] = True
        with blame("lines", self.name):
            return open_bus(self.line.port if port is None else port, name=self.name, **options)

    def attach(self, bus: Bus, name: str) -> Reader:
        """Put the handle for one of its readers on the bus."""
        config = self.readers[name]
        with blame("readers", name):
            reader = config.handle(bus, name=name, **config.handle_options)
        for key, numbers in (
            ("inputs", reader.driver.input_numbers),
            ("outputs", reader.driver.output_numbers),
        ):
            if not set(getattr(config, key).values()) <= set(numbers):
                has = f"has {key} {numbers[0]} to {numbers[-1]}" if numbers else f"has no {key}"
                raise Mistake(f"the {reader.model} {has}", "readers", name, key)
        return reader

    @property
    def baudrate(self) -> int | None:
        """None for a line that names no speed, and has no readers to take one from."""
        place = "lines", self.name, "baudrate"
        models = list(dict.fromkeys(reader.handle for reader in self.readers.values()))
        if (baudrate := self.line.baudrate) is None:
            if len({model.factory_baudrate for model in models}) > 1:
                speeds = ", ".join(f"{each.model} at {each.factory_baudrate}" for each in models)
                problem = f"is needed, as the factory speeds differ ({speeds})"
                raise Mistake(f"{problem}; set the readers to one speed, and give it here", *place)
            return models[0].factory_baudrate if models else None
        for model in models:
            if baudrate not in model.baudrates:
                speeds = " or ".join(map(str, model.baudrates))
                raise Mistake(f"the {model.model} cannot run at {baudrate}; use {speeds}", *place)
        return baudrate
