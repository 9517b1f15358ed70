"""A whole config, and the rules that span its tables."""

from pydantic import Field

from busmgr.service.config.keys import NamedKey
from busmgr.service.config.line import LineConfig
from busmgr.service.config.mistakes import Mistake, dotted, suggest
from busmgr.service.config.plan import LinePlan
from busmgr.service.config.reader import ReaderConfig
from busmgr.service.config.services import ControlConfig, JournalConfig, MetricsConfig, MqttConfig
from busmgr.service.config.tables import Name, Table


class SiteConfig(Table):
    """A site: its lines, the readers on them, named keys, and where its events go."""

    lines: dict[Name, LineConfig] = Field(default_factory=dict)
    readers: dict[Name, ReaderConfig] = Field(default_factory=dict)
    keys: dict[Name, NamedKey] = Field(default_factory=dict)
    journal: JournalConfig | None = None
    mqtt: MqttConfig | None = None
    metrics: MetricsConfig | None = None
    control: ControlConfig | None = None

    def place_of(self, reader: str) -> str:
        """Text that is the same in any two configs that mean the same reader."""
        config = self.readers[reader]
        device = LinePlan(config.line, self.lines[config.line], {}).device
        return f"{device} {config.address}"

    def outputs_for_mqtt(self, reader: str) -> dict[str, int]:
        """Those of a reader's outputs that a command from the broker may switch."""
        names = self.mqtt.drive_outputs.get(reader, []) if self.mqtt else []
        return {name: self.readers[reader].outputs[name] for name in names}

    def plans(self) -> list[LinePlan]:
        readers: dict[str, dict[str, ReaderConfig]] = {name: {} for name in self.lines}
        for name, reader in self.readers.items():
            if reader.line not in readers:
                cure = suggest(reader.line, readers)
                raise Mistake(f"there is no line {reader.line!r}; {cure}", "readers", name, "line")
            readers[reader.line][name] = reader
        return [LinePlan(name, line, readers[name]) for name, line in self.lines.items()]

    def check(self) -> None:
        """Raise the first mistake that no table shows on its own. No port is touched."""
        if not self.lines:
            raise Mistake("has no lines; add a table such as [lines.lobby], with a port")
        owners: dict[object, str] = {}
        for plan in self.plans():
            plan.build()
            if (owner := owners.setdefault(plan.device, plan.name)) != plan.name:
                problem = f"is the same port as that of {dotted('lines', owner)}"
                cure = "put their readers on one line, or give each line a port of its own"
                raise Mistake(f"{problem}; {cure}", "lines", plan.name, "port")
        for reader, names in self.mqtt.drive_outputs.items() if self.mqtt else ():
            self._check_outputs(reader, names)

    def _check_outputs(self, reader: str, names: list[str]) -> None:
        place = "mqtt", "drive_outputs", reader
        if reader not in self.readers:
            raise Mistake(f"there is no such reader; {suggest(reader, self.readers)}", *place)
        outputs = self.readers[reader].outputs
        for name in names:
            if name not in outputs:
                cure = suggest(name, outputs) if outputs else "name it in the reader's outputs"
                raise Mistake(f"the reader has no output {name!r}; {cure}", *place)
