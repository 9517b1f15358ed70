"""Topic names, in which a user's name is always one level and never a wildcard."""

import hashlib
import re
from urllib.parse import quote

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
        self.commands = f"{self.root}/+/command"

    def of(self, reader: str, leaf: str) -> str:
        return f"{self.root}/{escape(reader)}/{leaf}"

    def discovery(self, component: str, reader: str) -> str:
        return f"homeassistant/{component}/{discovery_id(self.site)}/{discovery_id(reader)}/config"
