"""What the broker should hold for each reader: its health, and its entries for Home Assistant."""

import json
from collections.abc import Collection

from busmgr.readers import Reader
from busmgr.service.mqtt.topics import Topics

ONLINE, OFFLINE = "online", "offline"


def health(topics: Topics, readers: Collection[Reader], down: Collection[str]) -> dict[str, str]:
    """A reader on a line that is down is offline. One not yet heard from is left out."""
    return {
        topics.of(reader.name, "status"): (
            ONLINE if reader.online and reader.bus.name not in down else OFFLINE
        )
        for reader in readers
        if reader.online is not None or reader.bus.name in down
    }


def discovery(topics: Topics, reader: Reader) -> dict[str, str]:
    """A tag scanner and a connectivity sensor, on one device."""
    identifier = topics.of(reader.name, "reader")
    device = {
        "identifiers": [identifier],
        "name": f"{topics.site} {reader.name}",
        "model": reader.model,
    }
    scanner = {
        "topic": topics.of(reader.name, "card"),
        "value_template": "{{ value_json.uid }}",
        "device": device,
    }
    sensor = {
        "unique_id": f"{identifier}/connectivity",
        "device_class": "connectivity",
        "entity_category": "diagnostic",
        "state_topic": topics.of(reader.name, "status"),
        "payload_on": ONLINE,
        "payload_off": OFFLINE,
        "availability_topic": topics.status,
        "device": device,
    }
    return {
        topics.discovery("tag", reader.name): json.dumps(scanner),
        topics.discovery("binary_sensor", reader.name): json.dumps(sensor),
    }
