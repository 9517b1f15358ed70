"""A site on an MQTT broker. Only `link` and `bridge` need the `mqtt` extra."""
