"""The [journal], [mqtt] and [metrics] tables."""

import re
from pathlib import Path

import pytest

from busmgr import ConfigError
from busmgr.service.config import JournalConfig, MetricsConfig, MqttConfig, load_config
from busmgr.service.mqtt.credentials import load_credentials
from tests.cli.programs import write_site

MQTT = '[mqtt]\nhost = "127.0.0.1"\nsite = "hq"\n'
USER = f'{MQTT}username = "hq"\n'


def load(folder, tables):
    path = write_site(folder, "adapter")
    path.write_text(path.read_text() + tables)
    return load_config(path)


def test_defaults_and_relative_paths(tmp_path):
    config = load(tmp_path, f'{MQTT}[journal]\npath = "data/events.db"\n[metrics]')
    assert config.journal.path == f"{tmp_path}/data/events.db"
    assert config.lines["lobby"].port == f"{tmp_path}/adapter"
    assert (config.metrics.host, config.mqtt.address[1]) == ("127.0.0.1", 1883)
    assert load(tmp_path, f'{MQTT}ca_file = "ca.crt"').mqtt.address[1] == 8883
    assert load(tmp_path, '[metrics]\nhost = "[::1]"').metrics.host == "::1"


@pytest.mark.parametrize(
    ("tables", "pattern"),
    [
        ("[journal]", "journal.path: is missing"),
        ('[journal]\npath = " "', "journal.path: must be the path"),
        ('[journal]\npath = "a"\nkeep_events = 0', "keep_events: must be greater"),
        ("[metrics]\nport = 65536", "metrics.port: must be less"),
        (MQTT.replace("hq", ""), "mqtt.site: a name has"),
        (MQTT.replace("127.0.0.1", "mqtt://hq:hunter2@127.0.0.1"), "mqtt.host: must be a bare"),
        (MQTT.replace("127.0.0.1", "127.0.0.1:1883"), "mqtt.host: must be a bare"),
        (f'{USER}password = "hunter2"', "did you mean 'password_"),
        (f"{USER}password = hunter2", "not valid TOML"),
        (f'{USER}password_env = "hunter2"', "password_env: .* not set"),
        (f'{USER}password_file = "hunter2"', "password_file: there is no such file"),
        (f'{USER}password_file = "site.toml" # hunter2', "password_file: .* one line"),
        (f'{USER}password_file = "a"\npassword_env = "hunter2"', "both"),
        (f'{MQTT}password_env = "hunter2"', "no username"),
        (f'{MQTT}key_file = "a"', "no cert_file"),
        (f'{MQTT}tls = false\nca_file = "a"', "tls is false"),
        (f'{MQTT}ca_file = "a"', "ca_file: .*No such file"),
        (f'{MQTT}cert_file = "site.toml"', "cert_file: .*PEM"),
    ],
)
def test_a_mistake_is_named_and_no_password_is_quoted(tmp_path, tables, pattern):
    with pytest.raises(ConfigError, match=pattern) as caught:
        load_credentials(load(tmp_path, tables).mqtt)
    assert "hunter2" not in str(caught.value)


def test_the_reference_names_every_key():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text(encoding="utf-8")
    for table in JournalConfig, MqttConfig, MetricsConfig:
        assert table.model_fields.keys() <= set(re.findall(r"`(\w+)`", page))
