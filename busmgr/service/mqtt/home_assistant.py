"""Announcing a reader to Home Assistant, as one device."""

import json
from typing import Any

from busmgr.readers import Reader
from busmgr.service.config import SiteConfig
from busmgr.service.mqtt.topics import OFF, OFFLINE, ON, ONLINE, Topics

# A scan with no id is ignored. Nobody tapped a card that was already present.
_TAG_ID = "{{ '' if value_json.get('already_present') else value_json.uid }}"
# A topic is empty while its state is not known, which Home Assistant spells None.
_STATE = "{{ value or 'None' }}"


def discovery(topics: Topics, reader: Reader, config: SiteConfig) -> dict[str, str]:
    """The retained messages, by topic."""
    name, table = reader.name, config.readers[reader.name]
    identifier, health = topics.of(name, "reader"), topics.of(name, "status")
    device = {"identifiers": [identifier], "name": f"{topics.site} {name}", "model": reader.model}
    entries: dict[str, dict[str, Any]] = {
        topics.discovery("tag", name): {
            "topic": topics.of(name, "card"),
            "value_template": _TAG_ID,
        },
        topics.discovery("binary_sensor", name): {
            "unique_id": f"{identifier}/connectivity",
            "device_class": "connectivity",
            "entity_category": "diagnostic",
            "state_topic": health,
            "payload_on": ONLINE,
            "payload_off": OFFLINE,
            "availability_topic": topics.status,
        },
    }

    def add(component: str, path: tuple[str, ...], **details: object) -> None:
        entries[topics.discovery(component, name, *path)] = {
            "unique_id": topics.of(name, *path),
            "state_topic": topics.of(name, *path),
            "value_template": _STATE,
            "payload_on": ON,
            "payload_off": OFF,
            "availability": [{"topic": topics.status}, {"topic": health}],
            "availability_mode": "all",
            **details,
        }

    for contact in table.inputs:
        add("binary_sensor", ("input", contact), name=contact)
    for contact in table.outputs:
        if contact in config.outputs_for_mqtt(name):
            add("switch", ("output", contact), name=contact, **_switch(topics, name, contact))
        else:
            add("binary_sensor", ("output", contact), name=contact)
    if reader.supports("tamper"):
        add("binary_sensor", ("tamper",), device_class="tamper", entity_category="diagnostic")
    return {topic: json.dumps(entry | {"device": device}) for topic, entry in entries.items()}


def _switch(topics: Topics, reader: str, output: str) -> dict[str, str]:
    command = {"id": "home-assistant", "command": "output", "output": output}
    return {
        "command_topic": topics.of(reader, "command"),
        "payload_on": json.dumps(command | {"on": True}),
        "payload_off": json.dumps(command | {"on": False}),
        "state_on": ON,
        "state_off": OFF,
    }
