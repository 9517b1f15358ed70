"""Topic names, in which a user's name is always one level and never a wildcard."""

import hashlib
import re
from urllib.parse import quote

ONLINE, OFFLINE = "online", "offline"
ON, OFF = "on", "off"

_SPECIAL = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]|^\$")


def escape(name: str) -> str:
    """Percent-encode only what MQTT gives a meaning to. Any URL decoder undoes it."""
    return _SPECIAL.sub(lambda found: quote(found[0], safe=""), name)


def discovery_id(name: str) -> str:
    """Home Assistant allows few characters. A hash keeps apart the names that lose some."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", name)
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


class Topics:
    """A reader's topics are one level deeper than the site's, so no name can clash with those."""

    def __init__(self, site: str) -> None:
        self.site = site
        self.root = f"busmgr/{escape(site)}"
        self.log = f"{self.root}/log"
        self.status = f"{self.root}/status"

    def of(self, reader: str, *path: str) -> str:
        """One of a reader's topics."""
        return "/".join([self.root, *map(escape, (reader, *path))])

    def of_all(self, leaf: str) -> str:
        """A filter for one topic of every reader."""
        return f"{self.root}/+/{leaf}"

    def discovery(self, component: str, reader: str, *path: str) -> str:
        """Where Home Assistant looks for a reader, or for a part of one."""
        entity = discovery_id("\n".join((reader, *path)))  # which no name can contain
        return f"homeassistant/{component}/{discovery_id(self.site)}/{entity}/config"
