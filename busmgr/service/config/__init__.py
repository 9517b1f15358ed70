"""A site's TOML file, from its bytes to a checked plan for each line."""

from busmgr.service.config.load import load_config
from busmgr.service.config.plan import LinePlan
from busmgr.service.config.site import SiteConfig
from busmgr.service.config.tables import LineConfig, ReaderConfig, Table
from busmgr.service.config.text import to_toml

__all__ = [
    "LineConfig",
    "LinePlan",
    "ReaderConfig",
    "SiteConfig",
    "Table",
    "load_config",
    "to_toml",
]
