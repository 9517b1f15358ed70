"""A site's TOML file, from its bytes to a checked plan for each line."""

from busmgr.service.config.line import LineConfig
from busmgr.service.config.load import config_from_dict, load_config, with_reader
from busmgr.service.config.plan import LinePlan
from busmgr.service.config.reader import ReaderConfig
from busmgr.service.config.services import ControlConfig, JournalConfig, MetricsConfig, MqttConfig
from busmgr.service.config.site import SiteConfig
from busmgr.service.config.tables import Table
from busmgr.service.config.text import to_toml

__all__ = [
    "ControlConfig",
    "JournalConfig",
    "LineConfig",
    "LinePlan",
    "MetricsConfig",
    "MqttConfig",
    "ReaderConfig",
    "SiteConfig",
    "Table",
    "config_from_dict",
    "load_config",
    "to_toml",
    "with_reader",
]
